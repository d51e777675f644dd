Forward voltage of a diode, from 10 uA to 100 mA in half decades
vsweep decade 0 0
bsource 0 anode i = pow(10, v(decade))
d1 anode 0 unknown
.model unknown d (is={{saturation}} n={{emission}} rs={{resistance}})
.options reltol=1e-7
.dc vsweep -5 -1 0.5
.print dc v(anode)
.end
