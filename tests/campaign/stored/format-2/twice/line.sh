#!/bin/sh
# With a file called hold, simulation 3 pauses the campaign.
if [ -e ../../../hold ] && [ "${PWD##*/}" = 0003 ]; then printf now > ../../stop; sleep 60; fi
. ./line.ini
awk -v a="$a" -v b="$b" 'BEGIN { print "step value"; for (t = 1; t <= 3; t++) print 100 * t, a + b * t }' > out.txt
