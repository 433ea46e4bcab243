"""OMIE's curve files, in the layouts of its years. All but the published one are made up."""

import zipfile

import pytest
from typer.testing import CliRunner

from derbid.grid import InputError
from derbid.market import Bids
from derbid.simulations import import_omie, load_case
from derbid.simulations.cli import app
from published import PUBLISHED, needs_published_data

OLD = "Hora;Fecha;Pais;Unidad;Tipo Oferta;Energía Compra/Venta;Precio Compra/Venta;"
NEW = "Periodo;Fecha;Pais;Unidad;Tipo Oferta;Potencia Compra/Venta;Precio Compra/Venta;"


def curves(path, date, periods, header=OLD, zones=("MI",), cents=False):
    """1,500 MW are bought. The price is 40 plus the period's position, and 10 more in Portugal."""
    rows = ["Mercado de electricidad;Fecha Emisión;;", "", header + "Ofertada (O)/Casada (C);"]
    for n, period in enumerate(periods):
        for zone in zones:
            for side, mw, price, state in (
                ("C", "1.500,0", 180.3, "O"),
                ("V", "1.000,0", 0, "O"),
                ("V", "900,0", 40 + n + 10 * (zone == "PT"), "O"),
                ("V", "1.000,0", 0, "C"),
            ):
                written = (f"{price / 10:.3f}" if cents else f"{price:.2f}").replace(".", ",")
                rows.append(f"{period};{date};{zone};;{side};{mw};{written};{state};")
    path.write_bytes("\r\n".join([*rows, ";;;;;;;;"]).encode("latin-1"))
    return path


def imported(tmp_path, files, **options):
    case = load_case(import_omie(files, tmp_path / "case", warn=lambda _: None, **options))
    return case, [p for day in case.days for p in case.iso.clear(Bids.of(day)).prices.energy]


@pytest.mark.parametrize(
    ("date", "periods", "options", "hours"),
    [
        ("02/01/2009", range(1, 25), {"cents": True}, 1),
        ("31/10/2010", range(1, 26), {}, 1),
        ("30/03/2025", range(1, 24), {"header": NEW}, 1),
        ("05/06/2024", [13, 14], {}, 1),
        ("02/10/2025", ["H1Q1", "H1Q2", "H1Q3"], {"header": NEW}, 0.25),
        ("26/10/2025", range(1, 101), {"header": NEW}, 0.25),
    ],
)
def test_each_period_clears_at_its_own_price(tmp_path, date, periods, options, hours):
    case, prices = imported(tmp_path, curves(tmp_path / "c.1", date, periods, **options))
    assert (f"{case.day().date:%d/%m/%Y}", case.day().period_hours) == (date, hours)
    assert prices == pytest.approx([40 + n for n in range(len(periods))])
    assert {offer.p_max_mw for offer in case.iso.offers} == {1500, 1000, 900}


@pytest.mark.parametrize(("zone", "price"), [("ES", 40), ("PT", 50)])
def test_a_split_market_gives_one_zone(tmp_path, zone, price):
    files = [
        curves(tmp_path / "2", "05/06/2024", [2], zones=("ES", "PT")),
        curves(tmp_path / "1", "05/06/2024", [1]),
    ]
    assert imported(tmp_path, files, zone=zone)[1] == [40, price]


@pytest.mark.parametrize(
    ("period", "message"),
    [
        (1, "Give each period once"),
        (3, "period 2 of 2024-06-05 is missing"),
        (25, "no period 25"),
        ("H2Q1", "not as long"),
    ],
)
def test_files_that_do_not_fit_together_write_nothing(tmp_path, period, message):
    files = [curves(tmp_path / name, "05/06/2024", [n]) for name, n in (("a", 1), ("b", period))]
    with pytest.raises(InputError, match=message):
        import_omie(files, tmp_path / "case")
    assert not (tmp_path / "case").exists()


def test_the_command_takes_several_files_and_overwrites_nothing(tmp_path):
    files = [curves(tmp_path / str(day), f"0{day}/06/2024", range(1, 25)) for day in (5, 6)]
    command = ["import", "omie", *map(str, files), str(tmp_path / "case")]
    assert CliRunner().invoke(app, command).exit_code == 0
    assert [day.periods for day in load_case(tmp_path / "case").days] == [24, 24]
    with pytest.raises(InputError, match="exists already"):
        import_omie(files, tmp_path / "case")


@needs_published_data
def test_the_published_curves_cross_at_their_known_price(tmp_path):
    case, prices = imported(tmp_path, (PUBLISHED / "omie").glob("*.TXT"))
    assert (len(case.iso.offers), prices) == (1100 + 141, pytest.approx([49.94]))


def test_a_folder_in_place_of_files_is_refused_with_the_fix(tmp_path):
    with pytest.raises(InputError, match=r"it is a folder\. Name the files of curves in it"):
        import_omie(tmp_path, tmp_path / "case")
    assert not (tmp_path / "case").exists()


@pytest.mark.parametrize(
    ("others", "sold", "price"),
    [
        (["V;800,0;10,00;O;C02"], "500,0", 50),  # It was rejected.
        (["V;600,0;10,00;O;C02", "V;600,0;10,00;C;C02"], None, 10),
        (["V;900,0;30,00;O;C02", "V;600,0;30,00;C;C02", "C;50,0;0,00;C;Exp FR"], None, 30),
        (["V;600,0;70,00;O;C01", "V;600,0;70,00;C;C01"], None, 0),  # It gains in other periods.
        (["V;600,0;20,00;C;Imp FR"], None, 0),
        (["C;600,0;5,00;C;Exp FR"], "1.000,0", 90),
    ],
)
def test_complex_offers_and_flows_count_as_they_were_matched(tmp_path, others, sold, price):
    """Simple offers buy 1,500 MW, and sell 1,000 MW each at 0, 50 and 90."""
    simple = ["C;1.500,0;180,00;O", "C;1.500,0;180,00;C", "V;1.000,0;0,00;C"]
    simple += [f"V;1.000,0;{asked},00;O" for asked in (0, 50, 90)]
    simple += [f"V;{sold};50,00;C"] if sold else []
    rows = (f"H1Q1;02/10/2025;MI;;{row};" for row in [*(f"{s};S" for s in simple), *others])
    header = NEW + "Ofertada (O)/Casada (C);Tipología de Oferta;"
    (file := tmp_path / "c.1").write_bytes("\n".join([header, *rows]).encode("latin-1"))
    assert imported(tmp_path, file)[1] == pytest.approx([price])


def test_an_archive_of_days_is_read_as_its_files(tmp_path):
    with zipfile.ZipFile(month := tmp_path / "month.zip", "w") as archive:
        for day in (5, 6):
            archive.write(curves(tmp_path / "c", f"0{day}/06/2024", [1, 2]), f"{day}.1")
    assert imported(tmp_path, month)[1] == [40, 41, 40, 41]
