"""evosax, EvoX, EvoTorch and pymoo on eq. 17. Each gets a vector in the unit box, and minimises cost."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from hasgpu import Scenario
from hasgpu.backend.engine import Engine
from hasgpu.model.decision import THETA
from hasgpu.model.fitness import fitness
from hasgpu.model.network import Genes, Network, to_network

Search = Callable[[int], Tensor]  # from evaluations for each drop to each drop's least cost


def _length(scenario: Scenario) -> int:
    return scenario.devices * (2 + 2 * scenario.tasks) + 1


def cost(network: Network, laid_out: tuple[Tensor, Tensor]) -> Tensor:
    """[drop, 1, 1, individual]."""
    (share, genes), tasks = laid_out, network.task_bits.shape[1]
    station, power, offloaded, forwarded = genes[:, :1], genes[:, 1:2], genes[:, 2 : 2 + tasks], genes[:, 2 + tasks :]
    offloaded = (offloaded * network.task_bits).clamp(min=THETA)
    decoded = Genes(
        (station * network.small_cells).round(),
        (power * network.max_power_w).clamp(min=THETA),
        offloaded,
        (forwarded * offloaded).clamp(min=THETA),
        share.clamp(min=THETA),
    )
    return -fitness(network, decoded)


def lay_out(vectors: Tensor, scenario: Scenario) -> tuple[Tensor, Tensor]:
    """[drop, individual, gene] as lambda and the other genes, in the layout where our fitness is fastest."""
    genes = vectors[..., 1:].transpose(1, 2).reshape(len(vectors), -1, scenario.devices, vectors.shape[1])
    return vectors[:, None, None, :, 0], genes.contiguous()


def evosax(scenario: Scenario, population: int, engine: Engine) -> Search:
    from experiments.benchmark import in_jax

    return in_jax.search(scenario, population, _length(scenario), engine.hardware)


def evox(scenario: Scenario, population: int, engine: Engine, inlined: bool) -> Search:
    """PSO, vmapped over drops and compiled. Our fitness is traced into its step, or called as our own kernel."""
    from evox.algorithms import PSO
    from evox.core import Mutable, Problem, compile, use_state, vmap
    from evox.workflows import StdWorkflow

    network = to_network(scenario, torch.float32, engine.hardware)
    by_drop = [name for name, values in network._asdict().items() if isinstance(values, Tensor)]
    bound = functools.partial(engine.call, cost, network)

    @torch.library.custom_op("benchmark::cost", mutates_args=())
    def kernel(vectors: Tensor) -> Tensor:
        return bound(lay_out(vectors, scenario))[:, 0, 0].clone()

    kernel.register_fake(lambda vectors: vectors.new_empty(vectors.shape[:-1]))
    kernel.register_vmap(lambda _, axes, vectors: (kernel(vectors.movedim(axes[0], 0)), 0))

    class Offloading(Problem):
        def __init__(self, drop: int) -> None:
            super().__init__()
            for name in by_drop if inlined else ():
                setattr(self, name, Mutable(getattr(network, name)[drop : drop + 1]))

        def evaluate(self, vectors: Tensor) -> Tensor:
            if not inlined:
                return kernel(vectors)
            own = Network(*[getattr(self if name in by_drop else network, name) for name in Network._fields])
            return cost(own, lay_out(vectors[None], scenario)).flatten()

    def workflow(drop: int) -> torch.nn.Module:
        low = torch.zeros(_length(scenario), device=engine.hardware)
        return StdWorkflow(
            PSO(population, low, low + 1, device=engine.hardware), Offloading(drop), device=engine.hardware
        )

    template: StdWorkflow = workflow(0)
    first, step = (
        compile(vmap(use_state(f), randomness="different"), fullgraph=True) for f in (template.init_step, template.step)
    )

    @torch.no_grad()
    def search(evaluations: int) -> Tensor:
        parameters, buffers = torch.func.stack_module_state([workflow(drop) for drop in range(len(scenario))])
        state = first({name: values.detach() for name, values in (parameters | buffers).items()})
        for _ in range(evaluations // population - 1):
            state = step(state)
        return torch.minimum(state["algorithm.global_best_fit"], state["algorithm.fit"].amin(1))

    return search


def _one_drop_at_a_time(
    scenario: Scenario, engine: Engine, minimise: Callable[[Callable[[Tensor], Tensor], int], float]
) -> Search:
    """These two have no batch of problems. They call our compiled kernel on each population."""
    bound = [
        functools.partial(engine.call, cost, to_network(scenario[drop], torch.float32, engine.hardware))
        for drop in range(len(scenario))
    ]

    def objective(drop: int) -> Callable[[Tensor], Tensor]:
        def costs(vectors: Tensor) -> Tensor:
            plain = vectors.as_subclass(Tensor).to(engine.hardware, torch.float32)
            return bound[drop](lay_out(plain[None], scenario)).flatten()

        return costs

    return lambda evaluations: torch.tensor([minimise(objective(drop), evaluations) for drop in range(len(scenario))])


def evotorch(scenario: Scenario, population: int, engine: Engine) -> Search:
    from evotorch import Problem
    from evotorch.algorithms import GeneticAlgorithm
    from evotorch.operators import GaussianMutation, MultiPointCrossOver
    from evotorch.tools import set_default_logger_config

    set_default_logger_config(logger_level=30, override=True)

    def minimise(objective: Callable[[Tensor], Tensor], evaluations: int) -> float:
        problem = Problem(
            "min",
            objective,
            solution_length=_length(scenario),
            bounds=(0.0, 1.0),
            vectorized=True,
            device=engine.hardware,
            store_solution_stats=False,
        )
        operators = [
            MultiPointCrossOver(problem, tournament_size=2, num_points=2),
            GaussianMutation(problem, stdev=0.2, mutation_probability=0.01),
        ]
        algorithm = GeneticAlgorithm(problem, popsize=population, operators=operators, re_evaluate=False)
        algorithm.run(evaluations // population - 1)
        return float(algorithm.population.evals.min())

    return _one_drop_at_a_time(scenario, engine, minimise)


def pymoo(scenario: Scenario, population: int, engine: Engine) -> Search:
    from pymoo.algorithms.soo.nonconvex.ga import GA
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    def minimise(objective: Callable[[Tensor], Tensor], evaluations: int) -> float:
        class Offloading(Problem):
            def _evaluate(self, x: object, out: dict[str, object]) -> None:
                out["F"] = objective(torch.from_numpy(x)).cpu().numpy()

        problem = Offloading(n_var=_length(scenario), n_obj=1, xl=0.0, xu=1.0)
        return float(
            minimize(problem, GA(population, eliminate_duplicates=False), ("n_eval", evaluations), seed=0).F[0]
        )

    return _one_drop_at_a_time(scenario, engine, minimise)
