#!/bin/sh
# The coarse grid has an offset. With a file called hold, simulation 5 saves a checkpoint and pauses the campaign.
if [ -e ../../../hold ] && [ "${PWD##*/}" = 0005 ]; then touch checkpoint; printf now > ../../stop; sleep 60; fi
awk -v a="$1" -v b="$2" -v cells="$3" 'BEGIN { for (t = 1; t <= 3; t++) print a + b * t + 1 / cells }' > out.txt
