"""From three boreholes to thirty, and from 480 hours of pumped hydro to a year."""

import argparse

from measuring import in_fresh_process, peak_gigabytes, timed, warm_up

import momentddp as md


def measure(study, size, prices):
    warm_up("schur")
    if study == "boreholes":
        model, options = md.studies.borehole(size), {"sparse": True, "solver": "schur"}
    else:
        series = md.read_series(prices) if prices else md.studies.synthetic_prices(size)
        model, options = md.studies.hydro(series[:size]), {}
    result, seconds = timed(md.solve, model, method="horizon", progress=False, **options)
    memory = peak_gigabytes()
    if study == "boreholes":
        cost = result.simulate(20).mean
    else:
        cost = md.solve_direct(model, method="local").cost
    return result.bound, cost, seconds, memory, result.statistics["retries"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--prices", help="a year of hourly prices (default: synthetic)")
    parser.add_argument("--only", choices=["boreholes", "hydro"])
    args = parser.parse_args()
    print("study      size  bound         plan's cost   gap      seconds  ratio  GB    retried")
    for study, sizes in {"boreholes": (3, 10, 30), "hydro": (480, 8760)}.items():
        first = None
        for size in sizes if args.only in (None, study) else ():
            row = in_fresh_process(measure, study, size, args.prices)
            bound, cost, seconds, memory, retried = row
            first = first or seconds
            print(
                f"{study:9} {size:5}  {bound:<12.1f}  {cost:<12.1f}  "
                f"{(cost - bound) / abs(cost):.4%}  "
                f"{seconds:7.2f} {seconds / first:6.1f}  {memory:.2f}  {retried}",
                flush=True,
            )


if __name__ == "__main__":
    main()
