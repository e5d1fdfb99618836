"""For teaching and research: the paper's test problems, its bounds, and plots."""

from dcmodel.teaching import plots, theory
from dcmodel.teaching.problems import PAPER_PROBLEMS, PaperProblem, paper_problem

__all__ = ["PAPER_PROBLEMS", "PaperProblem", "paper_problem", "plots", "theory"]
