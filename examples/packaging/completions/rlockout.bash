# Completion of rlockout(8) for bash. It works with or without the bash-completion package.
# shellcheck shell=bash

_rlockout() {
    local program=$1 word=$2 previous=$3 choices='' chosen=''
    case $previous in
    -c | -state | -tool)
        compopt -o filenames
        mapfile -t COMPREPLY < <(compgen -f -- "$word")
        [[ $previous == -state && none == "$word"* ]] && COMPREPLY+=(none)
        return 0
        ;;
    -service)
        choices="all $("$program" -service list 2>/dev/null | awk '/^[a-z]/ { print $1 }')"
        if [[ $word == *,* ]]; then chosen=${word%,*},; else choices+=' list'; fi
        ;;
    -user) choices=$(compgen -u) ;;
    -for) choices='1h 1d 1w ever' ;;
    -pf | -npf | -ipfwtbl | -ipfw | -ipset | -nft | -recent | -limit | -ban | -trust | -ignore | \
        -prefix4 | -prefix6 | -tag | -max | -block | -unblock) ;;
    *)
        if [[ $word != -* && " ${COMP_WORDS[*]} " =~ \ -(n|replay|explain)\  ]]; then
            compopt -o filenames
            mapfile -t COMPREPLY < <(compgen -f -- "$word")
            return 0
        fi
        choices='-pf -npf -ipfwtbl -ipfw -ipset -nft -recent -collector -tool -kill -spare
            -limit -ban -trust -ignore -prefix4 -prefix6 -service -tag -max -v -c -state -user
            -n -replay -explain -check -status -json -prometheus -block -for -unblock -expire -h -V'
        ;;
    esac
    mapfile -t COMPREPLY < <(compgen -P "$chosen" -W "$choices" -- "${word##*,}")
}

complete -F _rlockout rlockout
