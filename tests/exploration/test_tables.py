import pytest

from finn_lutmu.exploration.tables import beside_the_paper


def report_on(name, train, test):
    return {
        "data": {"name": name, "train": train - 5000, "validation": 5000, "test": test},
        "accuracy": {"base": 0.9, "lutmu": 0.8},
        "layers": [],
        "totals": {"lutmu": {"gops_replaced": 1.0}},
    }


@pytest.mark.parametrize(
    ("name", "train", "shown"), [("cifar", 50_000, (80, 90)), ("mnist", 60_000, (None, None))]
)
def test_only_an_accuracy_on_the_papers_data_stands_beside_its_row(name, train, shown):
    paper, ours, *_ = beside_the_paper({"resnet9": report_on(name, train, 10_000)}).rows
    assert (paper["data"], paper["LUT-MU %"]) == ("CIFAR-10", 87.7)
    assert (ours["data"], ours["LUT-MU %"], ours["MVAU %"]) == (name, *shown)
