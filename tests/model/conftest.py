import pytest

import frpm


@pytest.fixture(params=["flipped", "standard"])
def solve(request):
    """`frpm.solve` on a small mesh of each kind of points. A failure warns, and so raises."""

    def run(problem, **options):
        return frpm.solve(problem, **{"nodes": 6, "points": request.param} | options)

    return run
