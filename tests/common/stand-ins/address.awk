# Fails, saying why, at the first line that is not a numeric address or a prefix without host bits.
# If with_keys is set, it checks nothing, and prints each line after a key that sorts by address.
# If narrowest is set, it reads entries until is_asked is set, and then prints for each address
# the narrowest entry that holds it, as "pfctl -vv -T test" does.

function reject(why) {
    if (with_keys || narrowest) return
    print why ": " $0
    exit 1
}

function hexadecimal(digits,    value, i) {
    for (i = 1; i <= length(digits); i++)
        value = value * 16 + index("0123456789abcdef", substr(digits, i, 1)) - 1
    return value + 0
}

function read_ipv4(text,    i) {
    width = 8
    count = split(text, group, ".")
    if (text !~ /^[0-9]+\.[0-9]+\.[0-9]+\.[0-9]+$/) reject("not an address")
    for (i = 1; i <= count; i++)
        if (group[i] + 0 > 255) reject("not an address")
}

function read_ipv6(text,    halves, half, heads, head, tails, tail, i, digits) {
    width = 16
    count = 8
    halves = split(text, half, "::")
    heads = split(half[1], head, ":")
    tails = split(half[2], tail, ":")
    if (halves > 2 || (halves == 1 ? heads != 8 : heads + tails > 7)) reject("not an address")
    for (i = 1; i <= count; i++) {
        digits = (i <= heads) ? head[i] : (i > count - tails) ? tail[i - count + tails] : "0"
        if (digits !~ /^[0-9a-f]+$/ || length(digits) > 4) reject("not an address")
        group[i] = hexadecimal(digits)
    }
}

# The first bits of the address that was read last, as a text.
function prefix(bits,    text, n, kept) {
    text = count "/" bits
    for (n = 1; n <= count && (kept = bits - (n - 1) * width) > 0; n++)
        text = text " " int(group[n] / 2 ^ (kept < width ? width - kept : 0))
    return text
}

# Single addresses are looked up by their text, which is quick in a large table.
narrowest && !is_asked && !/[\/!]/ {
    hosts[$1]
    next
}

narrowest && NF {
    parts = split(tolower($1), part, "/")
    sub(/^!/, "", part[1])
    if (part[1] ~ /:/) read_ipv6(part[1])
    else read_ipv4(part[1])
    if (!is_asked) {
        entries[prefix(parts == 1 ? count * width : part[2])] = $1
        next
    }
    found = ($1 in hosts) ? $1 : ""
    for (bits = count * width; found == "" && bits >= 0; bits--)
        if (prefix(bits) in entries) found = entries[prefix(bits)]
    if (found == "") print "   " $1 "\t nomatch"
    else if (found ~ /^!/) print "   " $1 "\t" found
    else print "M  " $1 "\t " found
}

narrowest { next }

{
    parts = split(tolower(with_keys ? $1 : $0), part, "/")
    if (part[1] ~ /:/) read_ipv6(part[1])
    else read_ipv4(part[1])
    if (with_keys) {
        key = count
        for (n = 1; n <= count; n++) key = key sprintf(" %05d", group[n])
        print key "\t" $0
    }
    if (with_keys || parts == 1) next
    if (parts > 2 || part[2] !~ /^[0-9]+$/ || part[2] + 0 > count * width) reject("bad prefix length")
    for (n = 1; n <= count; n++) {
        host_bits = n * width - part[2]
        if (host_bits > 0 && group[n] % (2 ^ host_bits)) reject("host bits set")
    }
}
