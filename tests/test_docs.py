import re

import pytest
import yaml

from caei.admission.model.waits import Reason
from caei.kube import names
from hack.generate import FILES, ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
