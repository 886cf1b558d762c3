#!/usr/bin/env bash
# Records a user's views in the filter `seen`, and screens candidates against it. Needs jq too.
#
#     ./feed.sh view ann article-1
#     ./feed.sh screen ann article-1 article-2
#
# It reads BLOOMGATE_SERVER, BLOOMGATE_TOKEN and, for TLS, BLOOMGATE_CA_CERT. All are optional.
set -euo pipefail

if (($# < 3)) || [[ $1 != view && $1 != screen ]]; then
    echo "usage: feed.sh view|screen USER ARTICLE..." >&2
    exit 1
fi
articles=("${@:3}")
request=$(jq -n --arg user "$2" '{filter: "seen", scope: $user, items: $ARGS.positional}' \
    --args -- "${articles[@]}")

options=(-connect-timeout 2 -max-time 2)
if [[ -n ${BLOOMGATE_CA_CERT:-} ]]; then
    options+=(-cacert "$BLOOMGATE_CA_CERT")
else
    options+=(-plaintext)
fi
if [[ -n ${BLOOMGATE_TOKEN:-} ]]; then
    # grpcurl expands the variable itself, which keeps the token out of the process list.
    options+=(-expand-headers -H "authorization: Bearer \${BLOOMGATE_TOKEN}")
fi

# The server has reflection, so no .proto file is needed.
call() {
    grpcurl "${options[@]}" -d "$request" "${BLOOMGATE_SERVER:-127.0.0.1:50051}" \
        "bloomgate.v1.FilterService/$1"
}

if [[ $1 == view ]]; then
    # Repeat this until it succeeds: a view that is lost answers "absent".
    call Insert >/dev/null
else
    # Any error counts as "maybe": only an explicit false is "absent".
    reply=$(call Contains) || reply='{}'
    jq -r --argjson request "$request" '.maybePresent as $maybe | $request.items | to_entries[]
        | "\(.value)\t\(if $maybe[.key] == false then "absent" else "maybe" end)"' <<<"$reply"
fi
