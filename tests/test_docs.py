import re

import pytest
import yaml

from caei import cli
from caei.admission.model.waits import Reason
from caei.kube import names
from hack.generate import FILES, ROOT
from tests.support.examples import PAGES, examples, prose

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@pytest.mark.parametrize("name", FILES)
def test_generated_files_are_current(name):
    assert (ROOT / name).read_text() == FILES[name](), "run `make generate`"


def test_the_reference_has_every_name_and_reason():
    text = (ROOT / "docs/reference.md").read_text()
    ours = re.findall(r"[\w.-]+\.(?:dev|io)/[\w-]+", str(vars(names)))
    assert [each for each in [*ours, *Reason] if f"`{each}`" not in text] == []


def test_every_alert_has_a_runbook_entry():
    (group,) = yaml.safe_load((ROOT / "charts/caei/files/alerts.yaml").read_text())["groups"]
    headings = re.findall(r"^## (Caei\w+)", (ROOT / "docs/runbook.md").read_text(), re.MULTILINE)
    assert headings == [rule["alert"] for rule in group["rules"]]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings}


@each_page
def test_links_lead_somewhere(page):
    def leads_somewhere(path, anchor):
        target = page.parent / path if path else page
        return target.exists() and (not anchor or anchor in anchors(target))

    links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page))
    assert [link for link in links if not leads_somewhere(*link)] == []


def test_the_readme_lists_every_page():
    text = (ROOT / "README.md").read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in text] == []


@each_page
def test_every_key_metric_and_setting_that_a_page_names_exists(page):
    sources = [ROOT / "docs/reference.md", *ROOT.glob("scheduler/caei/kube/**/*.py")]
    known = " ".join(each.read_text() for each in sources)
    pattern = r"(?<![\w.])caei\.dev/[\w-]*\w|\bcaei_\w+|(?<=\bconfig\.)[a-z]\w+"
    found = set(re.findall(pattern, page.read_text()))
    assert [each for each in found if not re.search(rf"\b{each}(?![\w-])", known)] == []


@each_page
def test_commands_in_the_text_have_those_flags(page, capsys):
    """The commands in blocks are run, in `controller/test_doc_examples.py`."""
    for text in re.findall(r"`(?:kubectl )?caei ([a-z][^`]*)`", prose(page)):
        with pytest.raises(SystemExit, match="0"):
            cli.main([text.split()[0], "--help"])
        flags = re.compile(r"(?<![\w-])--?[A-Za-z][\w-]*").findall
        assert set(flags(text)) <= set(flags(capsys.readouterr().out)), text


@each_page
def test_make_has_the_targets(page):
    wanted = {each.words[1] for each in examples(page) if each.words[:1] == ["make"]}
    wanted |= set(re.findall(r"`make ([a-z]+)", prose(page)))
    assert wanted <= set(re.findall(r"^(\w+):", (ROOT / "Makefile").read_text(), re.MULTILINE))


def test_the_file_for_caei_solve_is_solved(tmp_path, capsys):
    [example] = examples(ROOT / "docs/library.md")
    (tmp_path / "problems.yaml").write_text(example.text)
    assert cli.main(["solve", "--json", str(tmp_path / "problems.yaml")]) == 0
    served = [yaml.safe_load(line)["served"] for line in capsys.readouterr().out.splitlines()]
    assert served == [["train-1", "train-2", "train-3"], ["etl"], ["synth"]]


def simulations(page):
    return [each.words[1:] for each in examples(page) if each.words[:2] == ["caei", "simulate"]]


def test_the_simulator_replays_the_files_that_its_page_shows(tmp_path, monkeypatch, capsys):
    page = ROOT / "docs/simulator.md"
    for table in (each.text for each in examples(page) if each.language == "csv"):
        columns = table.partition("\n")[0].split(",")
        kind = "jobs" if "submit" in columns else "tenants" if "weight" in columns else "nodes"
        (tmp_path / f"{kind}.csv").write_text(table)
    monkeypatch.chdir(tmp_path)
    [words] = [words for words in simulations(page) if "nodes.csv" in words]
    assert cli.main(words) == 0
    assert cli.main([*words, "--tenants=tenants.csv"]) == 0
    assert "vision" in capsys.readouterr().out


def test_the_verdict_on_the_small_log_is_as_shown(tmp_path, monkeypatch, capsys):
    page = ROOT / "docs/simulator.md"
    [log] = re.findall(r"```text\n(JobID.*?)```", page.read_text(), re.DOTALL)
    (tmp_path / "last-month.txt").write_text(log)
    monkeypatch.chdir(tmp_path)
    [example] = [each for each in examples(page) if each.output]
    assert cli.main(example.words[1:]) == 0
    printed = capsys.readouterr().out
    assert [part for part in example.output.split("…") if part.strip() not in printed] == []


def test_every_simulation_is_a_valid_command(monkeypatch):
    """Most name a log that is not part of the project, so they are only parsed."""
    monkeypatch.setattr("caei.cli.simulate.execute", lambda options: 0)
    assert {cli.main(words) for page in PAGES for words in simulations(page)} == {0}
