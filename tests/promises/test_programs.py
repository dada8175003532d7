"""A program written against the release runs, and gets the same numbers."""

import re

import pytest
from promises import interface, posterior_calls, refit_calls
from promises.posterior_calls import command, output
from promises.records import assert_kept, released

import bayes_ij as bij

pytestmark = pytest.mark.filterwarnings("ignore::bayes_ij.IJWarning")

_READING = """--var-names=a --filter-vars=like --filter-vars=regex --quantity=a --log-lik=a
--combine=sum --combine=stack --unit-dim=a --cluster=a --strata=a --freq-weights=a
--cluster-log-prior=a --jackknife --seed=1 --scheduler=a --output=a -o=a"""
_INTERVAL = "--method=ij --method=debiased --method=jackknife --ci-prob=0.9 --save=a"
_FORMATS = "--format=table --format=csv --format=json --format=markdown"
OPTIONS = {
    "summarize": f"{_READING} {_INTERVAL} {_FORMATS}",
    "influence": f"{_READING} {_FORMATS} --top=1",
    "report": f"{_READING} {_INTERVAL}",
    "inspect": "",
    "fit": """--output=a -o=a --formula=a --family=a --tau=0.5 --sigma=1 --cluster=a
        --freq-weights=a --survey-weights=a --backend=stanli --backend=cmdstanpy --backend=pymc
        --chains=1 --draws=1 --warmup=1 --target-accept=0.9 --seed=1""",
    "reproduce": "--out=a --quick --full --data=a --jobs=1 --scheduler=a --models=a --seed=1",
}
STUDIES = (
    "coverage new-groups poisson arm pilots bats election singular quantile fdp remainder bagging"
)


@pytest.mark.parametrize("design", posterior_calls.DESIGNS)
def test_each_design_of_a_stored_fit(design):
    result = posterior_calls.analysed(design)
    # A design has a record of its own only if saving changes it, as it does tuples to text.
    expected = released("computed").get(design) or released("loaded")[design]["members"]
    assert_kept(expected, posterior_calls.members(result))


@pytest.mark.parametrize("name", posterior_calls.CALLS)
def test_other_ways_to_give_a_fit(name):
    assert_kept(released("computed")[name], posterior_calls.CALLS[name]())


@pytest.mark.parametrize("form", ["csv", "json"])
@pytest.mark.parametrize("name", posterior_calls.COMMANDS)
def test_the_commands_output(name, form):
    assert_kept(released(form)[name], output(form, *posterior_calls.COMMANDS[name]))


@pytest.mark.parametrize("pattern", posterior_calls.SHARED_FITS)
def test_other_peoples_fits(pattern, shared):
    paths = sorted(shared("fits").glob(pattern))
    assert paths
    assert_kept(released("shared_fits")[pattern], output("csv", "summarize", *paths))


def test_the_command_writes_and_saves_to_files(tmp_path):
    table, result = tmp_path / "table.csv", tmp_path / "result.nc"
    words = "summarize", posterior_calls.GROUPED, "--format", "csv"
    assert command(*words, "-o", table, "--save", result) == (0, "")
    assert table.read_text("utf-8") == command(*words)[1]
    assert_kept(released("csv")["defaults"], output("csv", "summarize", result))


@pytest.mark.parametrize("name", refit_calls.ESTIMATORS)
def test_other_estimators_and_compare(name):
    assert_kept(released("estimators")[name], refit_calls.ESTIMATORS[name]())


@pytest.mark.parametrize("name", refit_calls.TEMPLATES)
def test_a_templates_fit_has_the_same_layout(name):
    assert_kept(released("templates")[name], refit_calls.template_fit(name))


def test_the_fit_commands_file_has_the_same_layout(tmp_path):
    assert_kept(released("templates")["command"], refit_calls.fit_command(tmp_path))


def test_every_released_call_is_still_valid():
    # summary passed its other arguments on to ij.
    signatures = dict(released("signatures"))
    own = [p for p in signatures["bayes_ij.summary"] if p[1] == "KEYWORD_ONLY"]
    signatures["bayes_ij.summary"] = signatures["bayes_ij.ij"] + own
    broken = [
        f"{name}: {fault}"
        for name, function in interface.callables().items()
        for fault in interface.broken_calls(signatures[name], interface.signature(function))
    ]
    assert not broken


def test_the_public_names():
    names = {name.partition(".")[2] for name in released("signatures") if "bayes_ij." in name}
    assert names | {"models", "InputError", "IJWarning"} <= set(bij.__all__)
    assert {"Template", "template", "refit_pymc", "refit_stan"} <= set(bij.models.__all__)
    assert issubclass(bij.InputError, ValueError) and issubclass(bij.IJWarning, UserWarning)
    assert isinstance(bij.models.template("cjs"), bij.models.Template)
    assert command("--version") == (0, f"bayes-ij {bij.__version__}\n")


@pytest.mark.parametrize("subcommand", OPTIONS)
def test_every_released_option_is_still_taken(subcommand):
    words = [word for option in OPTIONS[subcommand].split() for word in option.split("=")]
    # Options are parsed before --help is acted on, but their choices are not checked.
    assert command(subcommand, *words, "--no-such-option", "--help")[0] == 2
    code, text = command(subcommand, *words, "--help")
    assert code == 0
    choices = {word for word in words if word.isalpha() and word != "a"}
    choices |= set(STUDIES.split() if subcommand == "reproduce" else ())
    assert choices <= set(re.findall(r"[\w-]+", text))
