#!/bin/sh
# Run an IOC under procServ: procserv.sh RING.yaml CONSOLE_PORT LOG_FILE [procServ options]
# The console listens on this host only. In it, Ctrl-X restarts the IOC and Ctrl-T toggles restarting.
set -eu
[ $# -ge 3 ] || { echo "usage: $0 RING.yaml CONSOLE_PORT LOG_FILE [procServ options]" >&2; exit 2; }
ring=$(realpath -e "$1") port=$2 log=$(realpath "$3")
shift 3
nlbpm=$(command -v "${NLBPM:-nlbpm}") || { echo "$0: put nlbpm on PATH, or its path in NLBPM" >&2; exit 2; }

# procServ's own SIGKILL would be safe too, since settings are on disk before a put completes.
exec procServ --name "nlbpm $(basename "$ring")" --logfile "$log" --holdoff 2 --killsig 15 --ignore '^C^D^Z' \
    "$@" "$port" "$(realpath -s "$nlbpm")" run "$ring"
