"""The shortest way along two parallel roads, A and B, with a crossing C after every section."""

from amrita_trio.flow import Flow, accumulate, add, always, compare, inline, once, select

# For each section: the length along A, the length along B, and that of the crossing after it.
LENGTHS = [50, 10, 30, 5, 90, 20, 40, 2, 25, 10, 8, 0]


@inline
def append(s1: object, s2: object) -> str:
    return f"{s1}{s2}"


def path_tracker(detour: bool) -> Flow:
    """Chooses between going straight on and coming across from the other road.

    With ``detour``, two sums leave the flow and come back in through ports of their own.
    """
    totals = ["forward_total", "cross_total"] if detour else []
    inputs = ["forward", "other", "cross", "forward_distance", "other_distance"]
    inputs += ["forward_route", "other_route", "forward_string", "cross_string", *totals]
    flow = Flow("path_tracker", inputs, ["distance", "route", *totals])
    for name in ("cross_distance", "forward_sum", "cross_sum"):
        flow.add(name, add)
    flow.add("compare", compare)
    flow.add("append", append)
    for name in ("total", "string", "route"):
        flow.add(name, select)
        flow.connect("compare.lte", f"{name}.control")

    flow.connect("input.cross", "cross_distance.i1")
    flow.connect("input.other", "cross_distance.i2")
    flow.connect("input.forward", "forward_sum.i1")
    flow.connect("input.forward_distance", "forward_sum.i2")
    if detour:
        flow.connect("forward_sum", "output.forward_total")
        flow.connect("cross_distance", "output.cross_total")
    flow.connect("input.forward_total" if detour else "forward_sum", "compare.left", "total.i1")
    flow.connect("input.cross_total" if detour else "cross_distance", "cross_sum.i1")
    flow.connect("input.other_distance", "cross_sum.i2")
    flow.connect("cross_sum", "compare.right", "total.i2")
    for name, straight, across in [("string", "forward", "cross"), ("route", "forward", "other")]:
        flow.connect(f"input.{straight}_{name}", f"{name}.i1")
        flow.connect(f"input.{across}_{name}", f"{name}.i2")
    flow.connect("route.select_i1", "append.s1")
    flow.connect("string.select_i1", "append.s2")
    flow.connect("total.select_i1", "output.distance")
    flow.connect("append", "output.route")
    return flow


def router(lengths: list[int], detour: bool = False) -> Flow:
    """After each section, sends the best route that ends on A, followed by its length."""

    async def read():
        for length in lengths:
            yield length

    tracker = path_tracker(detour)
    flow = Flow("router", outputs=["best"])
    flow.add("read", read)
    flow.add("section", accumulate, partial=once([]), chunk_size=always(3))
    start = {"forward_route": once(""), "forward_distance": once(0)}
    flow.add(
        "A",
        tracker,
        **start,
        other_route=once(""),
        other_distance=once(0),
        forward_string=always("A"),
        cross_string=always("BC"),
    )
    flow.add(
        "B", tracker, **start, other=always(0), forward_string=always("B"), cross_string=always("C")
    )
    flow.add("append", append)

    flow.connect("read", "section.values")
    flow.connect("section.partial", "section.partial")
    flow.connect("section.chunk.0", "A.forward")
    flow.connect("section.chunk.1", "A.other", "B.forward")
    flow.connect("section.chunk.2", "A.cross", "B.cross")
    for this, other in ("AB", "BA"):
        for what in ("route", "distance"):
            flow.connect(f"{this}.{what}", f"{this}.forward_{what}", f"{other}.other_{what}")
        if detour:
            for total in ("forward_total", "cross_total"):
                flow.connect(f"{this}.{total}", f"{this}.{total}")
    flow.connect("A.route", "append.s1")
    flow.connect("A.distance", "append.s2")
    flow.connect("append", "output.best")
    return flow
