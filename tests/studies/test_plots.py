"""Figures of trade-offs: fronts in epsilon, several runs on one figure, and the marks of a sweep."""

import itertools

import numpy as np
import pytest
from command import run
from jump_oracle import jump_table
from matplotlib.figure import Figure

from queuewright import studies
from queuewright.models import InputError
from queuewright.optimize.fronts import tightened
from queuewright.studies.reporting.listings import front_listing


def front_study(form, goals=("spread(loss)", "delay.data")):
    limits = ["delay.voice <= 1.0", "max(loss) <= 10%"]
    search = {"minimize": goals, "subject_to": limits, "vary": {"buffers": {"total": 12}, "jump": form}}
    return {"model": jump_table(), "search": search}


@pytest.fixture(scope="module")
def matrices(tmp_path_factory):
    folder = tmp_path_factory.mktemp("matrices")
    studies.optimize(front_study("matrix"), folder)
    return folder


def texts(legend):
    return [each.get_text() for each in legend.get_texts()]


def all_within(axes):
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    points = np.vstack([line.get_xydata() for line in axes.lines if line.get_transform() == axes.transData])
    x, y = points[np.isfinite(points).all(1)].T
    return left <= x.min() and x.max() <= right and bottom <= y.min() and y.max() <= top


def test_a_bounding_curve_takes_the_highest_bound_to_its_right():
    assert tightened([(3, 1), (1, 0.5), (2, 4), (2, 3), (0, 5)]) == [(0, 5), (1, 4), (2, 4), (2, 3), (3, 1)]


@pytest.mark.slow
def test_a_front_in_epsilon_has_a_floor_and_a_bound_that_never_falls(matrices):
    result = studies.load_result(matrices)
    epsilons, delays = np.array([each.objectives for each in result.designs]).T
    caps, bounds = np.array(result.bounding_curve).T
    assert 1e-9 < epsilons[0] < 1e-6 and caps[0] > 1e-9
    assert (np.diff(bounds) <= 0).all() and bounds[0] == pytest.approx(delays[0], rel=1e-4)
    _, *columns = zip(*front_listing(result, whole=True).rows, strict=True)
    assert all(len(set(column)) == len(delays) for column in columns[:2])

    figure = studies.figures(result)["front"]
    [axes] = figure.axes
    assert all_within(axes) and len(texts(figure.legends[0])) == len(axes.lines)
    # The stretch in which the delay falls by nine tenths of its range fills a good part of the picture.
    falling = np.array([epsilons, delays]).T[delays < delays[0] - 0.1 * np.ptp(delays)]
    assert (np.ptp((axes.transData + axes.transAxes.inverted()).transform(falling), axis=0) > 0.25).all()


@pytest.mark.slow
def test_fronts_and_a_sweep_of_their_limit_share_one_figure(matrices):
    swapped = studies.optimize(front_study("simple", ("delay.data", "spread( loss )")))
    study = front_study("simple", "delay.data") | {"parameters": {"eps": 1}}
    study["search"]["subject_to"].append("spread(loss) <= eps")
    swept = studies.sweep(study | {"sweep": {"optimize": True, "vary": {"eps": [1e-5, 1e-3, 1e-2]}}})
    own = Figure().subplots()
    assert studies.plot([matrices, swapped, swept], ["_all", "$5 or $6", "swept"], own) is own
    lines = {line.get_label(): line.get_xydata().tolist() for line in own.lines}
    assert lines["_all"] == [each.objectives for each in studies.load_result(matrices).designs]
    assert lines[r"\$5 or \$6"] == [each.objectives[::-1] for each in swapped.designs]
    assert lines["swept"][-1] == [1e-2, swept.points[-1].objectives[0]]
    assert {"_all", "swept: infeasible"} < set(texts(own.get_legend())) and all_within(own)
    assert any(text.startswith("bound") for text in texts(own.get_legend()))
    assert len({line.get_marker() for line in own.lines[:3]}) == 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "start"), [("a.pdf", b"%PDF"), ("new/a.SVG", b"<?xml"), ("a.png", b"\x89PNG")]
)
def test_the_command_writes_each_kind_of_file(matrices, tmp_path, name, start):
    assert (
        run(
            "plot", matrices, matrices, "--label", r"$\frac$", "--label", "é", "--out", tmp_path / name
        ).exit_code
        == 0
    )
    data = (tmp_path / name).read_bytes()
    assert data.startswith(start) and b"/Type3" not in data
    assert (b"/FontFile2" in data) == name.endswith("pdf")


@pytest.mark.slow
def test_a_new_figure_is_one_column_wide_and_embeds_its_fonts(matrices, tmp_path):
    figure = studies.plot([matrices]).figure
    figure.savefig(tmp_path / "a.pdf")
    assert figure.get_figwidth() * 2.54 == pytest.approx(8.5)
    assert b"/Type3" not in (tmp_path / "a.pdf").read_bytes()
    boxes = [each.get_window_extent() for each in figure.axes[0].get_xticklabels()]
    assert not any(one.overlaps(other) for one, other in itertools.pairwise(boxes))


@pytest.mark.slow
def test_what_cannot_be_plotted_is_refused(matrices, tmp_path):
    model = jump_table(buffers=[3, 3])
    curve = studies.sweep({"model": model, "sweep": {"vary": {"load": [1, 2]}}})
    heat_map = studies.sweep({"model": model, "sweep": {"vary": {"load": [1], "jump": [0]}}})
    for runs, labels, words in [
        ([matrices, curve], None, "do not share their axes.*against spread.*against load"),
        ([heat_map], None, "two parameters"),
        ([studies.optimize(front_study("matrix", "delay.data"))], None, "no front of two objectives"),
        ([curve], ["a", "b"], "2 labels for 1 run"),
        ([], None, "at least one"),
    ]:
        with pytest.raises(InputError, match=words):
            studies.plot(runs, labels)
    with pytest.raises(InputError, match="studies.plot"):
        studies.figures([curve, curve])
    outcome = run("plot", matrices, "--out", tmp_path / "a.docx")
    assert outcome.exit_code == 2 and ".pdf, .svg or .png" in outcome.stderr and not list(tmp_path.iterdir())


def queue_sweep(**vary):
    model = {
        "kind": "multiserver",
        "servers": 1,
        "classes": [{"name": "a", "arrival_rate": 1, "service": 0.5}],
    }
    return studies.sweep({"model": model, "sweep": {"vary": vary}})


def test_a_curve_marks_where_the_queue_turns_unstable():
    [figure] = studies.figures(queue_sweep(load=[1, 1.5, 2, 2.5])).values()
    [axes] = figure.axes
    assert (axes.get_xlabel(), axes.get_ylabel(), axes.get_xscale()) == ("load", "mean delay, a", "linear")
    assert [2, 2] in [list(line.get_xdata()) for line in axes.lines] and axes.get_xlim()[1] >= 2.5
    assert "unstable" in texts(figure.legends[0])


@pytest.mark.parametrize("loads", [[0.01, 0.03, 0.1, 0.3, 1, 10, 100], [0, 0.01, 0.1, 1, 10]])
def test_listed_values_over_decades_each_get_a_cell_that_can_be_seen(loads):
    [figure] = studies.figures(queue_sweep(load=loads, servers=[1, 9])).values()
    axes = figure.axes[0]
    edges = axes.collections[0].get_coordinates()[0]
    shares = np.diff((axes.transData + axes.transAxes.inverted()).transform(edges)[:, 0])
    assert len(shares) == len(loads) and shares.min() > 0.05 and shares.sum() == pytest.approx(1)
    assert "where the queue turns unstable" in texts(figure.legends[0])


@pytest.mark.parametrize("further", [{}, {"jump": [0.2, 0.5]}])
def test_merging_is_drawn_over_the_exact_value(further):
    sweep = {"vary": {"load": [0.5, 1]} | further, "methods": ["exact", "merging"], "metrics": "loss.data"}
    result = studies.sweep({"model": jump_table(buffers=[6, 6]), "sweep": sweep})
    exact, merged = np.reshape([point.metrics["loss.data"] for point in result.points], (-1, 2)).T
    [figure] = studies.figures(result).values()
    [axes] = [each for each in figure.axes if each.get_title("left") == "How far off merging is"]
    drawn = axes.collections[0].get_array().T.ravel() if further else axes.lines[0].get_ydata()
    assert list(drawn) == pytest.approx(merged / exact)
