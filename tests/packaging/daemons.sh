#!/bin/sh
# Run on a throw-away machine: starts sshd, Postfix, Dovecot and nginx under Debian's own units, and
# makes the network namespace "client", with the addresses 203.0.113.10 to .19.
set -eu

hostname gate
printf '127.0.0.1 localhost gate\n' >/etc/hosts
sed -i 's/^hosts:.*/hosts: files/' /etc/nsswitch.conf
ip netns add client
ip link add eth0 up type veth peer name eth0 netns client
ip address add 203.0.113.1/24 dev eth0
for n in $(seq 10 19); do
    ip -n client address add "203.0.113.$n/24" dev eth0
done
ip -n client link set eth0 up

rm -f /etc/ssh/sshd_config.d/*
ssh-keygen -A

postconf myhostname=gate.example.org mydestination=localhost alias_maps= inet_interfaces=all \
    default_transport=error smtpd_peername_lookup=no \
    smtpd_sasl_auth_enable=yes smtpd_sasl_type=dovecot smtpd_sasl_path=private/auth

cat >/etc/dovecot/local.conf <<'END'
disable_plaintext_auth = no
auth_failure_delay = 0
service auth {
  unix_listener /var/spool/postfix/private/auth {
    user = postfix
  }
}
# No growing delay after each failure.
service anvil {
  unix_listener anvil-auth-penalty {
    mode = 0
  }
}
END

# Port 80 logs as the shipped configuration says, and port 8080 to Debian's file.
install -d -g adm /var/log/nginx
install -o www-data -g adm -m 640 /dev/null /var/log/nginx/error.log
echo 'admin:{PLAIN}right' >/etc/nginx/passwords
rm /etc/nginx/sites-enabled/*
cat >/etc/nginx/conf.d/site.conf <<END
$(sed -n 's/^# *error_log/error_log/p' /etc/rlockout.conf)
auth_basic site;
auth_basic_user_file passwords;
server {
    listen 80;
    location /public { auth_basic off; }
}
server {
    listen 8080;
    error_log /var/log/nginx/error.log;
}
END

systemctl start ssh dovecot postfix@- nginx

# A user's own systemd, as a login would start it.
useradd --create-home --uid 4000 mallory
cat >/etc/systemd/system/user@.service <<'END'
[Service]
Type=notify
User=%i
Slice=user-%i.slice
Delegate=yes
RuntimeDirectory=user/%i
Environment=XDG_RUNTIME_DIR=/run/user/%i
ExecStart=/lib/systemd/systemd --user
END
systemctl daemon-reload
systemctl start user@4000
