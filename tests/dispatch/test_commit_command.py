"""jccopf commit, and what it does to the case's folder."""

import json

import pytest

import jccopf
from jccopf.cli.main import main

NIGHT_OFF = "period,base\n1,0\n2,1\n"


@pytest.fixture
def folder(tmp_path):
    """A case that a user typed."""
    files = {
        "case.toml": "format = 1\nperiods = 2\nperiod_hours = 1\n",
        "generators.csv": "id,bus,p_min_mw,p_max_mw,cost_1,start_cost\nbase,b,50,150,20,100\npeak,b,0,90,45,0\n",
        "loads.csv": "id,bus,p_mw,profile\ntown,b,100,day\n",
        "profiles.csv": "period,day\n1,0.3\n2,1\n",
    }
    (home := tmp_path / "case").mkdir()
    for name, text in files.items():
        (home / name).write_text(text)
    return home


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_committed_case_solves(folder, tmp_path, capsys):
    assert main(["solve", folder, "--out", tmp_path / "before"]) == 3
    assert "jccopf commit" in capsys.readouterr().out
    assert main(["commit", folder, "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert summary["cost"] == pytest.approx(30 * 45 + 100 * 20 + 100) and summary["starts"] == 1
    assert (folder / "commitment.csv").read_text() == NIGHT_OFF
    assert jccopf.solve(folder).cost == pytest.approx(summary["dispatch_cost"])


def test_its_own_file_is_replaced_and_the_users_kept(folder, capsys):
    assert main(["commit", folder]) == main(["commit", folder / "case.toml"]) == 0
    assert not list(folder.glob("*.old*"))
    for own, aside in (("period,peak\n1,1\n2,0\n", "old"), ("period,peak\n1,0\n2,0\n", "old2")):
        (folder / "commitment.csv").write_text(own)
        assert main(["commit", folder]) == 0
        assert f"kept as commitment.csv.{aside}." in capsys.readouterr().err
        assert (folder / f"commitment.csv.{aside}").read_text() == own
        assert (folder / "commitment.csv").read_text() == NIGHT_OFF


def test_a_linked_or_capitalised_file_is_kept(folder, tmp_path):
    (elsewhere := tmp_path / "outages.csv").write_text("period,peak\n1,1\n2,0\n")
    (folder / "Commitment.CSV").symlink_to(elsewhere)
    assert main(["commit", folder]) == 0
    assert elsewhere.read_text() == (folder / "Commitment.CSV.old").read_text() == "period,peak\n1,1\n2,0\n"
    assert list(jccopf.read_case(folder).commitment) == ["base"]


def test_committing_gives_no_right_to_replace_the_users_folder(folder):
    assert main(["commit", folder]) == 0
    with pytest.raises(jccopf.InputError, match="left alone"):
        jccopf.read_case(folder).write(folder)


def test_a_case_that_jccopf_wrote_stays_its_own(folder, tmp_path):
    jccopf.read_case(folder).replace(commitment={"peak": [1, 0]}).write(copy := tmp_path / "copy")
    with pytest.warns(jccopf.JccopfWarning, match="commitment.csv.old"):
        jccopf.commit(copy).write(copy)
    jccopf.read_case(copy).write(copy)
    assert [path.name for path in copy.glob("*.old*")] == ["commitment.csv.old"]


def test_with_every_unit_on_the_file_still_reads(folder):
    (folder / "profiles.csv").write_text("period,day\n1,2\n2,1\n")
    assert main(["commit", folder]) == 0
    assert jccopf.solve(folder).cost == pytest.approx(250 * 20 + 50 * 45)


def test_nothing_is_written_when_there_is_no_commitment(folder, capsys):
    (folder / "commitment.csv").write_text(NIGHT_OFF)
    (folder / "profiles.csv").write_text("period,day\n1,3\n2,1\n")
    before = contents(folder)
    assert main(["commit", folder]) == 3
    assert "period 1: 60 MW short of supply" in capsys.readouterr().out
    assert main(["commit", folder, "--keep", "nobody"]) == 2
    assert contents(folder) == before


def test_it_is_written_only_into_a_case(folder, tmp_path):
    with pytest.raises(jccopf.InputError, match="not a case's folder"):
        jccopf.commit(folder).write(tmp_path)
