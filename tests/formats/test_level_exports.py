"""Records of levels as loggers, agencies and floodeye itself write them. All data is made up."""

import io
import math
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from floodeye.cli.measure_report import ReadingPrinter
from floodeye.errors import UsageError
from floodeye.formats.export import format_csv
from floodeye.formats.levels import read_levels
from floodeye.readings import Reading

MOMENT = datetime(2024, 5, 31, 16, tzinfo=UTC)
TOA5 = (
    '"TOA5","Weir","CR300","7","Std.10","CPU:weir.CR300","11","Hourly"\n'
    '"TIMESTAMP","RECORD","BattV_Min","Lvl_Avg","Lvl_Std","Q"\n'
    '"TS","RN","Volts","feet","feet","m^3/s"\n'
    '"","","Min","Avg","Std","Smp"\n'
    '"2024-05-30 24:00:00",1,12.6,"NAN",0,0\n'
    '"2024-05-31 17:00:00",2,12.6,-9999,0,0\n'
    '"2024-05-31 18:00:00",3,12.6,5,0.01,3.2\n'
)
GKD = (
    'Quelle:;"Ein Landesamt"\nDatenbankabfrage:;"02.06.2024 09:12"\nZeitbezug:;MEZ\n'
    'Messstellen-Name:;Rain\nMessstellen-Nr.:;12345\nOstwert:;1;Nordwert:;2;"UTM Zone 32N"\n'
    'Pegelnullpunktshöhe:;"391,84 m NHN"\n\n'
    'Datum;"Wasserstand [cm]";Prüfstatus\n"2024-05-31 17:00";152,40;Rohdaten\n'
)
AQUARIUS = (
    "# Stage.Working@01 generated at 2024-06-02 10:00 (UTC+02:00) by AQUARIUS\n#\n"
    "# Time-series identifier: Stage.Working@01\n# UTC offset: (UTC-05:00)\n"
    "# Value units: ft\n# Value parameter: Stage\n#\n"
    "ISO 8601 UTC,Timestamp (UTC-05:00),Value,Approval Level,Grade,Qualifiers\n"
    "2024-05-31T16:00:00Z,2024-05-31 11:00:00,5,Approved,-1,A,B\n"
)
WISKI = (
    "#station_name;Flow Creek\n#station_no;7\n#stationparameter_name;S\n#ts_unitsymbol;m\n#rows;1\n"
    "#Timestamp;Value;Quality Code\n2024-06-01T02:00:00.000+10:00;1.524;254\n"
)
SOLINST = (
    "Serial_number:\n1234567\nLocation:\nWeir\nLEVEL\nUNIT: cm\nOffset: 0.0 cm\nTEMPERATURE\n"
    "UNIT: °C\nDate,Time,ms,LEVEL,TEMPERATURE\n2024/05/31,06:00:00 pm,0,152.4,11.2\n"
)
ZRXP = (
    "#ZRXPVERSION2300.100|*|\n#SANR7|*|CNAMEAbfluss|*|CUNITm³/s|*|TZUTC+1|*|\n20240531170000 8.1\n"
    "#ZRXPVERSION2300.100|*|\n#SANR7|*|CNAMEWasserstand|*|\n#TZUTC+1|*|RINVAL-55|*|CUNITcm|*|\n"
    "#LAYOUT(timestamp,value,status)|*|\n20240530240000 -55.0 255\n20240531170000 152.4 200\n"
)
ENGLAND = (
    "measure,dateTime,date,value,completeness,quality,qcode\n"
    "http://example.org/ab-12-level-i-900-m-qualified,2024-05-31T15:45:00,2024-05-31,0,,Missing,\n"
    "http://example.org/ab-12-level-i-900-m-qualified,2024-05-31T16:00:00,2024-05-31,1.524,,Good,\n"
)
FRANCE = (
    "code_site;code_station;grandeur_hydro;date_debut_serie;date_obs;resultat_obs\n"
    "A1;A101;Q;2024-05-01T00:00:00Z;2024-05-31T16:00:00Z;8100.0\n"
    "A1;A101;H;2024-05-01T00:00:00Z;2024-05-31T16:00:00Z;1524.0\n"
)
CANADA = (
    " ID,Date,Parameter/Paramètre,Value/Valeur,Qualifier/Qualificatif\n"
    "01AA001,2024-05-31T16:00:00Z,47,8.1,\n01AA001,2024-05-31T16:00:00Z,46,1.524,\n"
)
EXPORTS = {
    "TOA5": TOA5,
    "TOA5 joined": TOA5 + TOA5,
    "TOACI1": '"TOACI1","Weir","Hourly"\n"TMSTAMP","RECNBR","StageFt"\n"2024-05-31 18:00:00",1,5',
    "HOBOware": '"Plot Title: 123"\n"#","Date Time, GMT-04:00","Abs Pres, psi (LGR S/N: 1)",'
    '"Water Level, feet (LGR S/N: 1, SEN S/N: 1, LBL: 2 m pipe)","Stopped (LGR S/N: 1)"\n'
    "1,05/31/24 12:00:00 PM,14.9,5.000,\n2,05/31/24 12:03:10 PM,,,Logged",
    "HOBOconnect": "#,Date-Time (EDT),Temp (°F),Water Level (ft)\n1,05/31/2024 12:00:00,60,5",
    "Solinst": SOLINST,
    "GKD": GKD,
    "Aquarius": AQUARIUS,
    "WISKI": WISKI,
    "ZRXP": ZRXP,
    "England": ENGLAND,
    "England, live": "dateTime,measure,value\n"
    "2024-05-31T16:00:00Z,http://example.org/52-level-stage-i-15_min-mASD,1.524",
    "France": FRANCE,
    "Vigicrues": '"Date et heure locale";"Pont (A101) (Hauteur en m)"\n31/05/2024 18:00;1,524',
    "Canada, long": CANADA,
    "Canada, wide": " ID,Date,Water Level / Niveau d'eau (m),Grade,Discharge / Débit (cms),Grade\n"
    "01AA001,2024-05-31T11:00:00-05:00,1.524,,8.1,",
    "unit column": "time,value,unit\n2024-05-31 18:00,8.1,m3/s\n2024-05-31 18:00,60,Inches",
    "zone column": "time,tz,level_m\n2024-05-31 11:00,America/Chicago,1.524",
    "offset column": "time,UTC offset,level_m\n2024-05-31 21:30,+05:30,1.524",
    "reversed sign": "time,timezone,level_m\n2024-05-31 17:00,Etc/GMT-1,1.524",
    "units row": "time,stage,flow\nUTC+1,cm,m3/s\n2024-05-31 17:00,152.4,8.1",
    "prose": "Water level in feet\nAll times are UTC\ntime,value\n2024-05-31 16:00,5",
    "declared gap": "Missing value: -1\ntime,level_m\n2024-05-31 17:00,-1\n2024-05-31 18:00,1.524",
    "no header": "Stage (ft)\nWEIR,2024-05-31 18:00,5",
    "parts": "year,month,day,hour,minute,stage_ft\n2024,5,31,18,0,5",
    "clock as a number": "date,time,stage_ft\n2024-05-31,1800,5",
    "date with midnight": "date,time,stage_ft\n2024-05-31 00:00:00,18:00,5",
    "unnamed time": ",stage_ft\n2024-05-31 18:00:00,5",
    "vertical datum": "time,level_m,datum,zone\n2024-05-31 18:00,1.524,NAVD88,B",
    "one source": "time,level_m,source\n2024-05-31 17:00,,a.org\n2024-05-31 18:00,1.524,a.org",
    "labels": "site,time,h_m\nMühle,2024-05-31 18:00,1.524\nMU\u0308HLE,2024-05-31 18:00,1.524",
    "French": "Date;Heure (TU);Hauteur d'eau (mm)\n31/05/2024;16h00;1524",
    "Spanish": "Fecha y hora;Caudal (m³/s);Nivel (metros)\n31/05/2024 18:00;8,1;1,524",
    "Italian": "Data;Ora;Livello idrometrico [m s.l.m.]\n31/05/2024;18.00;1,524",
    "Dutch": "Datum;Tijd (MET);Waterstand;Eenheid\n31-05-2024;17:00;152,4;cm",
    "Polish": "Data;Godzina;Stan wody [cm]\n2024-05-31;18:00;152,4",
    "German": "Zeitstempel (MEZ/MESZ);Pegel Rhein km 688 in cm\n31.05.2024 18:00;152,4",
}


@pytest.fixture
def read(tmp_path):
    def read(text, zone="Europe/Zurich", **options):
        (tmp_path / "levels.csv").write_text(text, encoding="utf-8")
        return read_levels(tmp_path / "levels.csv", ZoneInfo(zone), **options)

    return read


@pytest.mark.parametrize("name", EXPORTS)
def test_every_export_gives_the_same_level_at_the_same_time(read, name):
    series = read(EXPORTS[name])
    assert series.times == (MOMENT,)
    assert series.levels_m == pytest.approx([1.524])


@pytest.mark.parametrize("unit", [None, "m"])
@pytest.mark.parametrize(
    "text",
    [
        GKD.replace("Wasserstand [cm]", "Abfluss [m³/s]"),
        TOA5.replace('"feet"', '"mV"'),
        AQUARIUS.replace("units: ft", "units: ft^3/s"),
        AQUARIUS.replace("parameter: Stage", "parameter: Precipitation"),
        WISKI.replace("symbol;m", "symbol;cumec"),
        WISKI + WISKI.replace("name;S", "name;Q"),
        SOLINST.replace("UNIT: cm", "UNIT: kPa"),
        ZRXP.replace("Wasserstand", "Niederschlag"),
        ENGLAND.replace("level-i-900-m", "flow-i-900-m3s"),
        ENGLAND.replace("level-i-900-m", "rainfall-t-900-mm"),
        FRANCE.replace(";H;", ";Q;"),
        CANADA.replace(",46,", ",47,"),
        "time,value (cubic feet per second)\n2024-05-31 18:00,5",
        "time,value,unit\n2024-05-31 18:00,5,l/s",
        "time,value\nUTC,m3/s\n2024-05-31 18:00,5",
        "Daily rainfall\ntime,value (mm)\n2024-05-31 18:00,5",
        "time,Snow depth (cm),Battery level,Depth to water (m)\n2024-05-31 18:00,5,5,5",
        "time,level_m_per_h\n2024-05-31 18:00,5",
    ],
)
def test_other_quantities_never_pass_as_levels(read, text, unit):
    with pytest.raises(UsageError, match="water levels"):
        read(text, unit=unit)


@pytest.mark.parametrize(
    "text",
    [
        TOA5.replace('"feet"', '"cubits"'),
        TOA5.replace('"feet"', '""'),
        "time,level,unit\n2024-05-31 18:00,5,cubits",
        "Unit: cubits\ntime,level\n2024-05-31 18:00,5",
        "time,level_cubits\n2024-05-31 18:00,5",
        "time,level (in the well)\n2024-05-31 18:00,5",
        "Datum;Wasserstand\n31.05.2024 18:00;5",
    ],
)
def test_a_unit_that_is_not_known_must_be_given(read, text):
    with pytest.raises(UsageError, match="give --unit"):
        read(text)
    assert read(text, unit="ft").levels_m == pytest.approx([1.524])


def test_each_row_may_have_its_own_unit_but_none_against_the_heading(read):
    text = "time,level,unit\n2024-05-31 18:00,5,ft\n2024-05-31 19:00,150,cm"
    assert read(text).levels_m == pytest.approx([1.524, 1.5])
    with pytest.raises(UsageError, match=r"line 3.*says cm"):
        read(text.replace("level", "level_ft"))
    with pytest.raises(UsageError, match=r"line 4.*has no unit"):
        read(text + "\n2024-05-31 20:00,150,")


def test_one_of_several_columns_is_chosen_by_heading_or_number(read):
    text = "time,Stage up (ft),Stage down (cm),Rain (mm),Probe\n2024-05-31 18:00,5,90,2,7"
    with pytest.raises(UsageError, match=r"2 'Stage up .ft.', 3 'Stage down .cm.'; .*--column"):
        read(text)
    for column, level_m in (("2", 1.524), ("stage_down", 0.9), ("Stage down (cm)", 0.9)):
        assert read(text, column=column).levels_m == pytest.approx([level_m])
    assert read(text, column="probe", unit="m").levels_m == (7,)
    for column, message in (("stage", "several"), ("6", "not a column"), ("4", "does not hold")):
        with pytest.raises(UsageError, match=message):
            read(text, column=column)


def test_a_chosen_column_takes_the_times_beside_it(read):
    text = "time,level_m,time,level_m\n2024-05-31 12:00,1,2024-05-31 18:00,2"
    assert read(text, column="4").times == (MOMENT,)


def test_a_shared_abbreviation_is_settled_by_the_station_or_an_option(read):
    text = "Time zone: CST\ntime,level_m\n2024-05-31 10:00,1"
    assert read(text, "America/Denver").times == (MOMENT,)
    assert read(text, "Asia/Shanghai").times == (MOMENT - timedelta(hours=14),)
    assert read(text, timezone="UTC-6").times == (MOMENT,)
    with pytest.raises(UsageError, match=r"called CST.*--timezone"):
        read(text)


def test_a_hobo_in_america_puts_the_month_first_and_says_so(read, caplog):
    text = '"#","Date Time, GMT-05:00","Water Level, m"\n1,07/04/25 01:00:00 AM,1.5'
    assert read(text).times == (datetime(2025, 7, 4, 6, tzinfo=UTC),)
    assert "month to come first" in caplog.text
    with pytest.raises(UsageError, match="day/month or month/day"):
        read(text.replace("-05", "+10"))


def print_as_measure(readings):
    text = io.StringIO()
    printer = ReadingPrinter(
        SimpleNamespace(basins={}, gauges=[], combined=[], flow_cameras=(), has_ratings=False),
        "csv",
        text,
    )
    for reading in readings:
        printer.add(reading)
    return text.getvalue()


@pytest.mark.parametrize("write", [print_as_measure, lambda each: "".join(format_csv(each))])
def test_floodeyes_own_tables_keep_quality_and_bounds(read, write):
    levels = [
        (1.5, "good", "within", 0.02, ()),
        (1.9, "suspect", "within", 0.08, ("glare",)),
        (None, "blind", "within", None, ("dark",)),
        (3.0, "good", "above", None, ()),
    ]
    names = ("level_m", "quality", "range", "sigma_m", "reasons")
    text = write(
        Reading(
            station="ford",
            gauge=gauge,
            time=MOMENT + timedelta(minutes=minute),
            source="river.mp4",
            frames=1,
            **dict(zip(names, level, strict=True)),
        )
        for gauge, own in (("staff", levels), ("wall", levels[:1]))
        for minute, level in enumerate(own)
    )
    series = read(text, gauge="staff")
    assert [level for _, level in series.record] == levels
    assert series.levels_m == (1.5, 1.9)
    with pytest.raises(UsageError, match=r"'staff'.*'wall'.*--series"):
        read(text, gauge="river")
    assert read(text, gauge="staff", series="wall").levels_m == (1.5,)


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    st.sampled_from(list(EXPORTS.values())),
    st.lists(
        st.tuples(
            st.integers(0, 400),
            st.integers(0, 12),
            st.sampled_from([*'\n\n,;\t "#:/(-.9', "", "ft", "UTC+99", "time", "date", "1e999"]),
        ),
        max_size=4,
    ),
    st.sampled_from([None, None, "2", "level"]),
)
def test_a_damaged_export_gives_levels_or_an_error_naming_the_file(
    tmp_path_factory, text, edits, column
):
    for place, length, piece in edits:
        start = place % (len(text) + 1)
        text = text[:start] + piece + text[start + length :]
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_text(text, encoding="utf-8")
    try:
        series = read_levels(path, UTC, column=column)
        outcome = all(map(math.isfinite, series.levels_m)) and all(t.tzinfo for t in series.times)
    except UsageError as error:
        outcome = "damaged.csv" in str(error)
    assert outcome
