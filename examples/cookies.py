"""The mean and the variance of a diffusion problem's solution over all values of its parameters.

Needs the extra `fem`.
"""

import importlib.util
import math

import krptt


def statistics(problem, rtol=1e-6):
    """Both as arrays over the mesh's inner nodes."""
    u, _ = krptt.gmres(problem.operator, problem.rhs, rtol=rtol, M=problem.preconditioner, rng=0)
    parameters = tuple(range(1, u.ndim))
    mean = u.mean(parameters)
    # Subtracting the mean first keeps the digits of a small variance.
    deviation = u - krptt.kron(mean, krptt.TensorTrain.ones(u.shape[1:]))
    return mean.to_dense(), (deviation * deviation).mean(parameters).to_dense()


def draw(mean, variance):
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    for axes, title, field in zip(panels, ["mean", "variance"], [mean, variance], strict=True):
        image = axes.imshow(field.reshape(math.isqrt(len(field)), -1), extent=(0, 1, 0, 1))
        axes.set(title=title)
        figure.colorbar(image)
    figure.savefig("cookies.png")


if __name__ == "__main__":
    fields = statistics(krptt.gallery.cookies(discs=4, n=100))
    print("largest mean {:.4f}, largest variance {:.2e}".format(*map(max, fields)))
    if importlib.util.find_spec("matplotlib"):
        draw(*fields)
