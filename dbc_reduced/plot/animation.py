"""The state of a problem in 2D as an animated GIF."""

import io

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.tri import Triangulation
from PIL import Image

from ..io.results.samples import Samples
from ..solution import Solution
from .canvas import Picture
from .domain import COLOURS, Views, colour_bar, frame, range_of
from .snapshots import time_label
from .solution import add_heading

_MOST_FRAMES = 60
_SECONDS = 6  # of the whole animation
_DOTS_PER_INCH = 90


def animation(solution: Solution, samples: Samples) -> bytes | None:
    """The file's contents, for a solution in time in 2D. A vector is shown by its length."""
    series = samples.series
    if series is None or samples.shape.dimension != 2:
        return None
    levels = series.spread_levels(_MOST_FRAMES)
    states = series.values("state", levels)
    is_vector = states.ndim == 3
    values = np.linalg.norm(states, axis=2) if is_vector else states

    view = Views(samples, 1)
    picture = Picture(view.width, view.height + 0.4)
    picture.set_dpi(_DOTS_PER_INCH)
    add_heading(picture, solution)
    [axes] = view.axes(picture)
    mesh = Triangulation(samples.points[:, 0], samples.points[:, 1], samples.triangles())
    colours = axes.tripcolor(mesh, values[0], shading="gouraud", cmap=COLOURS, clim=range_of(values))
    frame(axes, samples)
    colour_bar(axes, colours, "$|u|$" if is_vector else "$u$")
    title = axes.set_title(time_label(0))

    # The rest of the picture is drawn once, which makes a frame several times faster.
    title.set_alpha(0)
    canvas = FigureCanvasAgg(picture)
    canvas.draw()
    background = canvas.copy_from_bbox(picture.bbox)
    palette = _image_of(canvas).quantize()  # the colour bar has all colours
    frames = []
    for time, state in zip(series.times[levels], values, strict=True):
        canvas.restore_region(background)
        colours.set_array(state)
        title.set(text=time_label(time), alpha=1)
        for artist in (*axes.collections, title):
            axes.draw_artist(artist)
        frames.append(_image_of(canvas).quantize(palette=palette, dither=Image.Dither.NONE))
    file = io.BytesIO()
    milliseconds = round(1000 * _SECONDS / len(frames))
    frames[0].save(file, "GIF", save_all=True, append_images=frames[1:], duration=milliseconds, loop=0)
    return file.getvalue()


def _image_of(canvas: FigureCanvasAgg) -> Image.Image:
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
