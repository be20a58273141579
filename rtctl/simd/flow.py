"""Analyses a function's control flow: its blocks' order, its loops, and its dominator tree.

The widened code runs every block once for all the lanes that reach it. So the blocks need an order
in which each lane, whichever way it goes, meets them as it would alone.
"""

from collections.abc import Mapping

from rtctl.simd.errors import Unsupported


class Flow:
    """A function's control flow, from each block's branch targets. The first is the entry.

    Raises `Unsupported` if the flow is irreducible.

    Attributes:
        order: The blocks in reverse postorder: each before those that it leads to, loops aside.
        loops: The blocks of each natural loop, by its header. Outer loops come first.
        children: The dominator tree, except that a block outside a loop never hangs below a block
            inside it. A child can be reached only through its parent.
    """

    def __init__(self, targets: Mapping[str, list[str]]) -> None:
        self._targets = targets
        self.entry = next(iter(targets))
        self.order = self._reverse_postorder()
        self._rank = {block: number for number, block in enumerate(self.order)}
        self._predecessors: dict[str, list[str]] = {block: [] for block in self.order}
        for block in self.order:
            for target in targets[block]:
                self._predecessors[target].append(block)
        self._dominators = self._find_dominators()
        self.loops = self._find_loops()
        self.children = self._build_tree()

    def _reverse_postorder(self) -> list[str]:
        postorder = []
        visited = {self.entry}
        stack = [(self.entry, iter(self._targets[self.entry]))]
        while stack:
            block, targets = stack[-1]
            successor = next((target for target in targets if target not in visited), None)
            if successor:
                visited.add(successor)
                stack.append((successor, iter(self._targets[successor])))
            else:
                postorder.append(block)
                stack.pop()
        return postorder[::-1]

    def _is_back_edge(self, source: str, target: str) -> bool:
        return self._rank[source] >= self._rank[target]

    def _find_dominators(self) -> dict[str, set[str]]:
        """Returns, for each block, the blocks that every path to it passes through."""
        dominators = {self.entry: {self.entry}}
        for block in self.order[1:]:
            of_predecessors = [
                dominators[source]
                for source in self._predecessors[block]
                if not self._is_back_edge(source, block)
            ]
            dominators[block] = set.intersection(*of_predecessors) | {block}
        return dominators

    def _find_loops(self) -> dict[str, set[str]]:
        loops = {}
        for header in self.order:
            predecessors = self._predecessors[header]
            pending = [source for source in predecessors if self._is_back_edge(source, header)]
            if not pending:
                continue
            if any(header not in self._dominators[source] for source in pending):
                raise Unsupported("a loop with two ways in")
            body = {header}
            while pending:
                block = pending.pop()
                if block not in body:
                    body.add(block)
                    pending += self._predecessors[block]
            loops[header] = body
        return loops

    def _build_tree(self) -> dict[str, list[str]]:
        innermost_loop = {}
        for body in self.loops.values():
            innermost_loop.update(dict.fromkeys(body, body))
        children: dict[str, list[str]] = {block: [] for block in self.order}
        for block in self.order[1:]:
            candidates = [
                dominator
                for dominator in self._dominators[block] - {block}
                if dominator not in innermost_loop or block in innermost_loop[dominator]
            ]
            parent = max(candidates, key=self._rank.__getitem__)
            children[parent].append(block)
        return children
