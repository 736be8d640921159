from tests.support.deployment import output_of, read_yaml
from tests.support.needs import ROOT

WORKFLOW = ROOT / ".github/workflows/ci.yml"


def test_actionlint_finds_nothing_and_the_last_step_is_our_script():
    output_of("actionlint", WORKFLOW)
    assert read_yaml(WORKFLOW)["jobs"]["ci"]["steps"][-1] == {"run": ".ci/run"}
