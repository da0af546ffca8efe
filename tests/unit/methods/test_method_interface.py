import ast
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import polytomo.methods
from polytomo.methods.declaration import Method
from polytomo.methods.parameters import VOLUME, Output, Parameters
from polytomo.methods.registry import METHODS
from polytomo.methods.solution import Image, Solution
from polytomo.methods.steps import Steps
from polytomo.monitor import Monitor

FOLDER = Path(polytomo.methods.__file__).parent
OWN = {method.module.split(".")[2] for method in METHODS.values() if method.module.startswith("polytomo.")}


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            yield from (f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".") for alias in node.names)


def test_only_the_registry_imports_a_method():
    assert {"mars", "fbp", "variation"} <= OWN
    for path in FOLDER.rglob("*.py"):
        owner = path.relative_to(FOLDER).parts[0].removesuffix(".py")
        reached = {name.split(".")[2] for name in imported_by(path) if name.startswith("polytomo.methods.")}
        assert owner == "registry" or reached & OWN <= {owner}, path


def test_every_declaration_loads_without_its_solver():
    code = (
        "import sys; from polytomo.methods.registry import METHODS\n"
        "for m in METHODS.values(): p = m.params(); p.needs(3), p.outputs(3), p.weights(), p.model_json_schema()\n"
        "print([name for name in sys.modules if name in ('torch', 'numba') or name.endswith('.solver')])"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"


def test_a_module_within_polytomo_may_be_named_briefly():
    assert Method("fbp", Parameters, "").load() is METHODS["fbp"].load()


def test_a_solution_must_be_what_its_method_declared():
    volume, maps = torch.zeros(3, 1, 4, 4), torch.zeros(2, 1, 4, 4)
    plain = {VOLUME: Output.attenuation(3)}
    declared, image = plain | {"maps": Output(("water", "bone"), "mg/mL")}, Image(maps, ("water", "bone"), "mg/mL")
    Solution(volume, {"start": volume}, {"maps": image}).check(declared, (1, 4, 4))
    for solution, outputs, cause in [
        (Solution(volume), declared, "returned None"),
        (Solution(volume, images={"maps": image}), plain, "declares maps as None"),
        (Solution(volume, images={"maps": Image(maps, image.channels, "g/mL")}), declared, "'g/mL'"),
        (Solution(maps), plain, r"shape \(2, 1, 4, 4\)"),
    ]:
        with pytest.raises(ValueError, match=cause):
            solution.check(outputs, (1, 4, 4))


class Keeping(Monitor):
    def __init__(self, kept=None):
        self.kept, self.offered = kept, []

    def save(self, state):
        self.offered.append({name: array.copy() for name, array in state().items()})

    def load(self):
        return self.kept


def test_steps_go_on_from_any_checkpoint_and_ignore_one_of_another_kind():
    def work(monitor):
        steps = Steps(monitor, torch.device("cpu"))
        if steps.due("start"):
            steps.state["x"] = torch.ones(1)
        for digit in steps.part(0.2, 1).each([2, 3, 4], "digits"):
            steps.state["x"].mul_(10).add_(digit)
        return steps.state["x"].item()

    assert work(first := Keeping()) == 1234
    assert [work(Keeping(state)) for state in first.offered] == [1234] * 3
    assert work(Keeping({"done": np.array([2]), "x": np.zeros(1)})) == 1234


def test_a_stage_of_functions_on_named_state_goes_on_from_any_checkpoint():
    class State:
        x: torch.Tensor

    def work(monitor):
        steps = Steps(monitor, torch.device("cpu"))
        state = steps.named(State)
        steps.run([lambda: setattr(state, "x", torch.ones(1))], "start")
        steps.run((lambda digit=digit: state.x.mul_(10).add_(digit) for digit in (2, 3, 4)), "digits")
        return state.x.item()

    assert work(first := Keeping()) == 1234
    assert [work(Keeping(state)) for state in first.offered] == [1234] * 3
