"""nutpie's stand-in for ArviZ is seen by nutpie alone."""

from helpers import run_python

# Small packages take the place of both, so that the other thread runs at a known point of nutpie's import.
NUTPIE = """
import sys, threading
import arviz

annotation, loaded_early, seen = arviz.InferenceData, "arviz" in sys.modules, []
thread = threading.Thread(target=exec, args=("import arviz; seen.append(arviz)", {"seen": seen}))
thread.start()
thread.join()
"""
CHECK = """
import builtins, sys
from bayes2sre.bayes.pymc.compat import import_nutpie

sys.path.insert(0, sys.argv[1])
usual_import = builtins.__import__
nutpie = import_nutpie()
print(nutpie.loaded_early, nutpie.seen[0] is sys.modules["arviz"], nutpie.seen[0].summary, nutpie.arviz.InferenceData)
print(builtins.__import__ is usual_import)
"""


def test_a_thread_that_imports_arviz_during_nutpies_import_gets_arviz(tmp_path):
    (tmp_path / "nutpie").mkdir()
    (tmp_path / "nutpie" / "__init__.py").write_text(NUTPIE)
    (tmp_path / "arviz.py").write_text("summary = InferenceData = 'real'")
    assert run_python("-c", CHECK, tmp_path).stdout.split() == ["False", "True", "real", "real", "True"]
