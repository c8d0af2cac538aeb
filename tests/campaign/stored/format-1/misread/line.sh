#!/bin/sh
# With a file called hold, simulation 3 pauses the campaign.
if [ -e ../../../hold ] && [ "${PWD##*/}" = 0003 ]; then printf now > ../../stop; sleep 60; fi
. ./line.ini
cat "$1.idx" || exit 1
awk -v a="$a" -v b="$b" 'BEGIN { print "time value"; for (t = 0; t <= 4; t += 2) print t, a + b * t }' > out.txt
