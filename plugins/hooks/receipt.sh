#!/usr/bin/env bash
# An event hook. Serve it with: replug run plugins --exec-dir plugins/hooks
# The topic is the first argument, the event is on stdin, and the reply goes to stdout.
set -euo pipefail

event=$(cat)
echo "got ${#event} characters on $1" >&2 # stderr goes to the daemon's log

# A topic has no characters that need escaping in JSON.
printf '{"state":"done","data":"receipt for %s"}\n' "$1"
