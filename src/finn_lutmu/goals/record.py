"""What a goal's search found, as the report and `lutmu explore` read it."""

from dataclasses import asdict

from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.finetune.driver import Record, stated
from finn_lutmu.goals.goal import Design, Goal
from finn_lutmu.goals.search import Search
from finn_lutmu.graph.forms import form_of
from finn_lutmu.graph.layers import display_name, lookup_nodes, matrix_layers, notes_of
from finn_lutmu.graph.ops import is_a
from finn_lutmu.graph.ops.matrix import ExactLayer, LookupLayer
from finn_lutmu.report.limits import overruns
from finn_lutmu.tasks.grading import Grader


def _tables(design: Design) -> Record:
    layers = {}
    for node in lookup_nodes(design.model):
        name, unit = display_name(node), LookupLayer(design.model, node).unit
        codebooks, _, outputs = unit.table.shape
        reads = codebooks * outputs if unit.entry_bits is None else (unit.entry_bits > 0).sum()
        layers[name] = {
            "codebook_length": -(-unit.inputs // codebooks),
            "tree_depth": unit.trees.depth,
            "table_bits": unit.table_bits,
            "codebooks": codebooks,
            "outputs": outputs,
            "reads": int(reads),
            "error": notes_of(node).get("error", 0.0),
            "damage": design.damage.get(name, 0.0),
        }
    return layers


def _exact_layers(model: ModelWrapper) -> Record:
    nodes = (node for node in matrix_layers(model) if is_a(node, ExactLayer))
    forms = {display_name(node): form_of(ExactLayer(model, node)) for node in nodes}
    keys = "inputs", "outputs", "weight_bits", "input_bits", "density"
    return {name: {key: getattr(form, key) for key in keys} for name, form in forms.items()}


def _names(model: ModelWrapper) -> list[str]:
    return [display_name(node) for node in matrix_layers(model)]


def figures_of(design: Design) -> Record:
    return asdict(design.cost) | {"area": design.cost.area, "source": design.source}


def _misses(goal: Goal, design: Design, metric: str) -> list[str]:
    misses = overruns(figures_of(design), goal.budget)
    if not goal.allows(design):
        unit = "% in RMSE" if metric == "output_error" else "points"
        misses.append(
            f"loses {design.drop:.2f} {unit} in validation, with a margin of {design.margin:.2f} "
            f"for noise, where {goal.max_drop:g} are allowed"
        )
    return misses


def goal_record(search: Search, pick: Design, exact: Design, grader: Grader) -> Record:
    """The report's `goal`. docs/report.md describes it."""

    def entry(design: Design, score: float) -> Record:
        fits = search.goal.fill(design.cost) <= 1
        return {"validation": stated(grader.metric, score), "within_budget": fits} | figures_of(
            design
        )

    designs = [*search.designs, exact] if pick is exact else search.designs
    return {
        "budget": search.goal.budget,
        "max_accuracy_drop": search.goal.max_drop,
        "metric": grader.metric,
        "met": not (misses := _misses(search.goal, pick, grader.metric)),
        "misses": misses,
        "removed": [name for name in _names(exact.model) if name not in _names(pick.model)],
        "pick": designs.index(pick),
        "exact": entry(exact, grader.reference_score),
        "stages": [
            {
                **entry(design, design.score),
                "drop": design.drop,
                "margin": design.margin,
                "start": design.start,
                "is_exact": design is exact,
                "layers": _tables(design),
                "narrowed": _exact_layers(design.model),
            }
            for design in designs
        ],
    }
