"""The examples of the README and the manual run as they stand."""

import doctest
import re
import shlex
import shutil
from operator import attrgetter

import pytest

import gpuseg
from gpuseg import cli
from support import ROOT

PAGES = {
    path.name: path.read_text("utf-8") for path in (ROOT / "README.md", *ROOT.glob("docs/*.md"))
}
TASKS = ["train.md", "structures.md", "lesions.md", "objects.md"]
TASKS += [
    "brain.md",
    "ct.md",
    "outline.md",
    "strokes.md",
    "microscopy.md",
    "network.md",
    "large.md",
]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page], re.DOTALL)


@pytest.fixture(autouse=True)
def _in_a_clone(run):
    shutil.copytree(ROOT / "data_samples", "data_samples")


@pytest.mark.parametrize(
    "page", sorted(p for p in PAGES if blocks(p, "python") and p != "pytorch.md")
)
def test_python_examples(page):
    names = {}
    for example in blocks(page, "python"):
        exec(example, names)
        assert names["result"].converged


@pytest.mark.parametrize(
    "name",
    [
        *("load", "segment", "refine", "solve", "compare", "train", "measure", "find_objects"),
        "correct",
        *("optimize.minimize", "optimize.LinearSVM", "distributed.segment_blocks"),
    ],
)
def test_the_examples_in_docstrings(name):
    test = doctest.DocTestParser().get_doctest(attrgetter(name)(gpuseg).__doc__, {}, name, None, 0)
    outcome = doctest.DocTestRunner().run(test)
    assert outcome.attempted and not outcome.failed


@pytest.mark.slow
@pytest.mark.parametrize("page", TASKS)
def test_each_task_has_a_command_that_runs_without_a_warning(run, page):
    (commands,) = blocks(page, "sh")
    for command in commands.splitlines():
        done = run(*shlex.split(command)[1:])
        assert done.status == 0 and "warning" not in done.err, done
    (picture,) = re.findall(r"!\[.*\]\((.*)\)", PAGES[page])
    assert (ROOT / "docs" / picture).is_file() and "## When it looks wrong" in PAGES[page]


@pytest.mark.slow
@pytest.mark.parametrize("page", ["export.md", "fsl.md", "template.md"])
def test_the_commands_of_the_other_pages_run(run, page):
    for command in "".join(blocks(page, "sh")).splitlines():
        done = run(*shlex.split(command)[1:])
        assert done.status == 0, done


def test_the_manual_has_the_terms_that_ship_with_the_atlases():
    for notice in ROOT.glob("gpuseg/presets/brain/*/NOTICE.md"):
        (terms,) = re.findall(
            r"(?:^All or portions|^> Copyright).*", notice.read_text("utf-8"), re.M | re.S
        )
        assert terms in PAGES["licences.md"]


def test_every_option_that_a_page_names_exists():
    options = (own for command in cli.gpuseg.commands.values() for own in command.params)
    known = {"--help", *(name for own in options for name in (*own.opts, *own.secondary_opts))}
    lines = [line for text in PAGES.values() for line in text.splitlines()]
    ours = " ".join(
        line
        for line in lines
        if not re.search(r"dask |benchmarks|--data|--slow|--dist|\.ci/", line)
    )
    assert set(re.findall(r"(?<![\w-])--[a-z][a-z-]+", ours)) <= known
