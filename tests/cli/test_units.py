"""A unit that a file states is converted rightly or refused by name, and never guessed."""

import argparse
import re

import pandas as pd
import pytest

from momentddp import DataError
from momentddp.cli import demand, main, series_options, spot, units

MONTHS = pd.date_range("2021", periods=12, freq="MS")


@pytest.fixture
def heating(tmp_path):
    def read(name, value, *words, above="", below=""):
        rows = "".join(f"{month:%B},{value},0\n" for month in MONTHS)
        (tmp_path / "a.csv").write_text(f"{above}Month,{name},Cooling\n{below}{rows}", "utf-8")
        parser = argparse.ArgumentParser()
        demand.add_arguments(parser)
        return demand.read(parser.parse_args(["--demand", str(tmp_path / "a.csv"), *words]))[0]

    return read


@pytest.fixture
def series(tmp_path):
    def read(text, convert, *words):
        (tmp_path / "a.csv").write_text(text, "utf-8")
        parser = argparse.ArgumentParser()
        series_options.add_arguments(parser, "x", "")
        args = parser.parse_args(["--x", str(tmp_path / "a.csv"), *words])
        return series_options.read(args, "x", convert=convert)

    return read


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *((f"Heating{rest}", 50) for rest in (" w/ DHW", " W/O DHW", " w/DHW", " W wing")),
        *((f"Heating{rest}", 50) for rest in (" (DHW)", " (north wing)", " [kW]")),
        *((f"Heating{rest}", 50) for rest in (" w/ DHW (kWth)", " [-]")),
        *((name, 50e3) for name in ("Heating [W]", "heat_w", "Heating W", "Heizlast in Watt")),
        *((name, 0.05) for name in ("heat_mw", "HeatingMW", "Heating W wing (MW)")),
        *((name, 1200) for name in ("Heating [kWh/day]", "heat_kwh_per_day", "Heizung kWh/d")),
        *((name, 36500) for name in ("Heating kWh", "Heating (kW h)", "Heating [kWh/month]")),
        ("Heating (kilowatt-hours)", 36500),
        ("Heating (MMBtu)", 124.5432),
        ("Heating (therms)", 1245.432),
        ("Heating (kBtu/hr)", 170.607),
        ("Heating [GJ]", 131.4),
        ("Heating [kJ/h]", 180e3),
        ("DistrictHeating:Facility [J](Monthly)", 131.4e9),
    ],
)
def test_fifty_kilowatts(heating, name, value):
    assert heating(name, value) == pytest.approx([50] * 12, rel=1e-5)


def test_a_unit_below_the_name_in_the_title_or_in_the_cells(heating):
    assert heating("Heating", 0.05, below=",MW,MW\n") == pytest.approx([50] * 12)
    assert heating("Heating", 0.05, "--header", "1", below=",MW,MW\n") == pytest.approx([50] * 12)
    assert heating("Heating", 0.05, above="Loads in MW\n") == pytest.approx([50] * 12)
    assert heating("Heating", "0.05 MW") == pytest.approx([50] * 12)
    assert heating("Heating", 50, below="string,float,float\n") == pytest.approx([50] * 12)


@pytest.mark.parametrize(
    ("name", "named"),
    [
        *((f"Heating [{x}]", x) for x in ("MBtu", "tons", "W/m2", "kWh/m²", "%", "hp", "mW", "m3")),
        *((f"Heating ({x})", x) for x in ("kWh/a", "kVA", "°C", "l/s", "PS")),
        ("Heating Block W", "W"),
        ("heat_kwh_m2", "kwh_m2"),
        ("Heating (1000 Btu)", "Btu"),
        ("Heating kW or MW", "kW and MW"),
    ],
)
def test_a_doubtful_unit_is_named_and_can_be_stated(heating, name, named):
    with pytest.raises(DataError, match=f"'{re.escape(named)}'.*--unit"):
        heating(name, 50)
    assert heating(name, 50, "--unit", "kW").tolist() == [50] * 12
    with pytest.raises(DataError, match="'furlongs'"):
        heating(name, 50, "--unit", "furlongs")


@pytest.mark.parametrize(
    ("header", "unit", "factor"),
    [
        ("price", "EUR", 1),
        ("Day Ahead Auction (NL)", "EUR", 1),
        ("price_eur_mwh", "EUR", 1),
        ("Schweiz[Euro/MWh]", "EUR", 1),
        ("SpotPriceDKK", "DKK", 1),
        ("LBMP ($/MWHr)", "$", 1),
        ("price\n£/MWh", "GBP", 1),
        ("Elspot Prices in NOK/MWh\nSYS", "NOK", 1),
        ("x [kEUR/MWh]", "kEUR", 1),
        ("price_ct_kwh", "EUR", 10),
        ("Cena [zł/MWh]", "zł", 1),
        ("Price (CHF per kWh)", "CHF", 1000),
        ("Preis (ct/kWh)", "EUR", 10),
        ("Rate (p/kWh)", "GBP", 10),
        ("Pris [øre/kWh]", "øre", 1000),
        ("Price (US cents/kWh)", "cents", 1000),
        ("Price [USD/GJ]", "USD", 3.6),
    ],
)
def test_prices_keep_their_currency(series, header, unit, factor):
    prices = series(f"{header}\n1.5\n2.5\n", units.price)
    assert prices.attrs["unit"] == f"{unit}/MWh"
    assert prices.tolist() == pytest.approx([1.5 * factor, 2.5 * factor])


def test_a_column_of_currencies(series):
    text = "price,Currency\n1.5,SEK\n2.5,SEK\n"
    assert series(text, units.price).attrs["unit"] == "SEK/MWh"
    with pytest.raises(DataError, match="EUR and SEK"):
        series(text + "3.5,EUR\n", units.price)


@pytest.mark.parametrize("unit", ["EUR/MW", "EUR/t", "MW", "MWh", "%", "EUR or DKK"])
def test_what_is_no_price_of_energy(series, unit):
    with pytest.raises(DataError, match="cannot be converted.*--unit"):
        series(f"x [{unit}]\n1.5\n2.5\n", units.price)
    assert series(f"x [{unit}]\n1.5\n2.5\n", units.price, "--unit", "CHF/kWh")[0] == 1500


def test_speeds_and_megawatts(series):
    assert series("Omega (rpm)\n60\n0", units.angular_speed)[0] == pytest.approx(6.283185)
    with pytest.raises(DataError, match="'m/s'"):
        series("speed (m/s)\n60\n0", units.angular_speed)
    titled = "Monday,Output (MW),,,\nhour,solar,hydro,gas,wind\n1,0,0,0,3\n2,0,0,0,4\n"
    assert series(titled, units.power, "--column", "wind").tolist() == [3000, 4000]
    text = "time,wind [kWh]\n2021-01-01 00:00,500\n2021-01-01 00:15,250\n"
    assert series(text, lambda *x: units.power(*x, unit="MW")).tolist() == pytest.approx([2, 1])


def test_a_run_prints_its_prices_and_carries_their_currency(tmp_path, capsys, monkeypatch):
    rows = "".join(f"2023-01-01 {hour:02}:00:00;{745 + 7 * hour},5\n" for hour in range(4))
    (tmp_path / "a.csv").write_text("HourDK;SpotPriceDKK\n" + rows)
    reports, compare = [], spot.compare
    monkeypatch.setattr(spot, "compare", lambda *x: reports.append(compare(*x)) or reports[0])
    words = ["run", "power-to-gas", "--grid", "0", "--exact-stages", "1", "--control-stages", "4"]
    assert main([*words, "--prices", str(tmp_path / "a.csv")]) == 0
    out, err = capsys.readouterr()
    assert err.startswith("Prices from a.csv, column 'SpotPriceDKK': 4 values in DKK/MWh (745.5, ")
    assert "DKK" in out and "EUR" not in out
    assert "DKK/MWh" in reports[0].figures["schedules"]().axes[0].get_ylabel()
    assert "[DKK]" in reports[0].figures["profits"]().axes[0].get_xlabel()
