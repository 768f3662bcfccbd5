"""The manual against the product."""

import re
from pathlib import Path

import pytest

from nlbpm.config.keys.inputs import Inputs
from nlbpm.config.keys.limits import Limits
from nlbpm.config.keys.optics import OpticsEntry
from nlbpm.config.keys.ring import BpmEntry, RingFile
from nlbpm.config.ring import load_ring
from nlbpm.config.state import State

ROOT = Path(__file__).parent.parent
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.DOTALL | re.MULTILINE)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [
        page.name for page in ROOT.glob("docs/**/*.md") if f"({page.relative_to(ROOT)})" not in readme
    ] == []


def test_the_ring_files_page_names_every_key_and_its_example_loads(tmp_path):
    page = "".join((ROOT / f"docs/reference/{name}.md").read_text() for name in ("ring-file", "optics"))
    models = (RingFile, Inputs, Limits, OpticsEntry, BpmEntry)
    assert [key for model in models for key in model.model_fields if f"`{key}`" not in page] == []
    ring, *more_inputs = blocks("docs/reference/ring-file.md", "yaml")
    ring = ring.replace("offset: [0.12, -0.05], ", "").replace("limits:", f"{''.join(more_inputs)}limits:")
    (tmp_path / "ring.yaml").write_text(ring)
    loaded = load_ring(tmp_path / "ring.yaml")
    assert (loaded.names, loaded.phase_source) == (["01W", "02W", "03W"], "lockin")


def test_the_readmes_example_prints_what_it_says(capsys):
    [example] = blocks("README.md", "python")
    exec(example)
    assert capsys.readouterr().out.split() == re.findall(r"# ([\d.]+)$", example, re.MULTILINE)


def test_the_example_of_a_state_file_loads():
    assert (
        State.model_validate_json(blocks("docs/reference/faults.md", "json")[0]).bpms["01W"].masked == "-x+y"
    )
