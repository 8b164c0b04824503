"""What the DSOS and SDSOS certificates cost in tightness, and what they save in time."""

from measuring import timed, warm_up

import momentddp as md

warm_up("schur", "clarabel")
studies = {
    "one borehole": md.studies.borehole(),
    "two boreholes": md.studies.borehole(2),
    "hydro, 48 synthetic hours": md.studies.hydro(md.studies.synthetic_prices(48)),
}
print("study                      cone   bound        below SOS  seconds")
for name, model in studies.items():
    best = None
    for cone in ("sos", "sdsos", "dsos"):
        options = {"method": "horizon", "cone": cone, "solver": "schur", "progress": False}
        result, seconds = timed(md.solve, model, **options)
        best = best or result.bound
        loss = (best - result.bound) / abs(best)
        print(f"{name:26} {cone:6} {result.bound:<12.2f} {loss:9.4%}  {seconds:7.2f}", flush=True)
