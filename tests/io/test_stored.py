"""Files that earlier versions wrote. Each name starts with the version of its format.

`values.json` has the arrays that version 0.3.0 reads from each.
"""

import json
import re
from pathlib import Path

import jax
import pytest

from jaxrot import io
from tests.helpers import close

FOLDER = Path(__file__).with_name("stored")
VALUES = json.loads((FOLDER / "values.json").read_text("utf-8"))
ARGUMENTS = {
    "1_space.g2o": ('convention="gtsam"', {"convention": "gtsam"}),
    "1_covariances.txt": ('convention="gtsam"', {"convention": "gtsam"}),
    "1_unknown.g2o": ("skip=['EDGE_SE2_LINE2D']", {"skip": ["EDGE_SE2_LINE2D"]}),
    "1_indefinite.g2o": ("clip_information=True", {"clip_information": True}),
}


@pytest.mark.parametrize("name", VALUES)
def test_it_opens_with_at_most_the_argument_that_the_error_names(name):
    read = io.read_trajectory if re.search("tum|euroc|kitti", name) else io.read_graph
    named, options = ARGUMENTS.get(name, ("", {}))
    if options:
        with pytest.raises(ValueError, match=re.escape(named)):
            read(FOLDER / name)
    for found, known in zip(
        jax.tree.leaves(read(FOLDER / name, **options)), VALUES[name], strict=True
    ):
        close(found, known, 1e-15, 1e-15)
