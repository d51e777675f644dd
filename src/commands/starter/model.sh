#!/bin/sh
# Newton's law of cooling, from 90 degrees. Replace this with your own simulator.
LC_ALL=C awk -v rate="$1" -v room="$2" 'BEGIN {
    for (minutes = 5; minutes <= 40; minutes *= 2)
        printf "%s\"after_%d\": %.12g", (minutes == 5 ? "{" : ", "), minutes, room + (90 - room) * exp(-rate * minutes)
    print "}"
}'
