"""Timing EvoX's NSGA-II, with its own defaults. EvoX is under the GPL, and only a baseline here."""

import evox
import torch
from evox.algorithms import NSGA2
from evox.problems.numerical import DTLZ2
from evox.workflows import StdWorkflow
from kit import cases
from kit.stopwatch import time_generations
from kit.supervisor import wait_for_turn
from kit.timings import median_igd

_DISTINCT_STARTS = 16  # EvoX starts one run at a time. They part ways in the first generation.


class _ZDT1(evox.core.Problem):
    def evaluate(self, x):
        g = 1 + 9 * x[:, 1:].mean(1)
        return torch.stack([x[:, 0], g - torch.sqrt(x[:, 0] * g)], 1)


def _start(name, size):
    problem, n, m = (_ZDT1(), 30, 2) if name == "zdt1" else (DTLZ2(d=12, m=3), 12, 3)
    workflow = StdWorkflow(NSGA2(size, m, torch.zeros(n), torch.ones(n)), problem)
    workflow.init_step()
    return workflow


def generation(name, runs, size, compiled):
    """One generation of so many runs side by side, on the GPU if PyTorch has one."""
    device = "cuda" if torch.cuda.is_available() else "cpu"
    torch.set_default_device(device)
    torch.manual_seed(0)
    workflows = [_start(name, size) for _ in range(min(runs, _DISTINCT_STARTS))]
    step, first = evox.use_state(workflows[0].step), workflows[0].state_dict()
    if runs > 1:
        step = evox.vmap(step, randomness="different")
        parameters, buffers = torch.func.stack_module_state(workflows * (runs // len(workflows)))
        first = parameters | buffers
    step = evox.compile(step) if compiled else step
    state = step(step({key: value.clone() for key, value in first.items()}))  # which compiles it
    wait_for_turn()
    state = dict(first)

    def advance(count):
        nonlocal state
        for _ in range(count):
            state = step(state)
        state["algorithm.fit"].sum().item()  # waits for the device

    text = time_generations(advance)
    f = state["algorithm.fit"].reshape(runs, size, -1)[:_DISTINCT_STARTS].cpu().numpy()
    return f"{text}; {median_igd(name, [*map(cases.nondominated, f)])}; on {device}"
