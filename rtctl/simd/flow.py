"""An order of a function's blocks in which every lane, whichever way it goes, meets them as it would alone."""

from collections.abc import Mapping

from rtctl.simd.listing import Unsupported


class Flow:
    """A tree. A block's children can be reached only through it, and lie in the same loops or in a new one."""

    def __init__(self, targets: Mapping[str, list[str]]) -> None:
        self._targets, self.entry = targets, next(iter(targets))
        self.order = self._walk()
        rank = {block: number for number, block in enumerate(self.order)}
        sources: dict[str, list[str]] = {block: [] for block in self.order}
        for block in self.order:
            for target in targets[block]:
                sources[target].append(block)
        dominators = {self.entry: {self.entry}}
        for block in self.order[1:]:
            earlier = (
                dominators[source] for source in sources[block] if rank[source] < rank[block]
            )
            dominators[block] = set.intersection(*earlier) | {block}

        self.loops: dict[str, set[str]] = {}  # by the first block, outer ones first
        for block in self.order:
            if waiting := [source for source in sources[block] if rank[source] >= rank[block]]:
                if any(block not in dominators[source] for source in waiting):
                    raise Unsupported("a loop with two ways in")
                body = self.loops[block] = {block}
                while waiting:
                    if (member := waiting.pop()) not in body:
                        body.add(member)
                        waiting += sources[member]
        self._innermost = {block: body for body in self.loops.values() for block in body}

        self.children: dict[str, list[str]] = {block: [] for block in self.order}
        for block in self.order[1:]:
            above = (each for each in dominators[block] - {block} if not self._leaves(each, block))
            self.children[max(above, key=rank.__getitem__)].append(block)

    def _walk(self) -> list[str]:
        """Each block before those that it leads to, but for the way back to a loop's beginning."""
        done, seen, path = [], {self.entry}, [(self.entry, iter(self._targets[self.entry]))]
        while path:
            if following := next((target for target in path[-1][1] if target not in seen), None):
                seen.add(following)
                path.append((following, iter(self._targets[following])))
            else:
                done.append(path.pop()[0])
        return done[::-1]

    def _leaves(self, inside: str, other: str) -> bool:
        """Whether `other` lies outside a loop that `inside` is in."""
        return inside in self._innermost and other not in self._innermost[inside]
