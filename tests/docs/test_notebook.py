"""The manual's notebook runs in a real kernel, and its comparison is right."""

import nbformat
import pandas as pd
import pytest
from nbclient import NotebookClient


@pytest.mark.slow
def test_the_notebook_goes_from_a_price_file_to_a_comparison(repository, tmp_path):
    notebook = nbformat.read(repository / "docs" / "price-file.ipynb", as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()

    shown = [out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", [])]
    assert sum("image/png" in data for data in shown) == 2
    table = pd.read_csv(tmp_path / "results" / "week" / "comparison.csv")
    total = table.groupby("strategy")["profit"].sum()
    price = pd.read_csv(tmp_path / "battery" / "prices.csv")["price"].to_numpy().reshape(7, 24)
    assert total["ByTheClock"] == pytest.approx(10 * (0.92**2 * price[:, 19] - price[:, 13]).sum())
    assert total["price-taker"] > total["price-taker+yesterday"] > total["ByTheClock"]
