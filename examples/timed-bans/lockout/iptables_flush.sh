#!/bin/sh
# FLUSH: empties the chains when rlockout starts. It then puts the live bans back.
set -eu

iptables -w -F offenders
ip6tables -w -F offenders
