"""The rule that `lint-imports` holds every package to: others import it, and never a module inside it."""

from importlinter import Contract, ContractCheck, output


class Encapsulated(Contract):
    def check(self, graph, verbose):
        broken = [
            f"{importer} imports {module}"
            for module in sorted(graph.modules)
            for importer in graph.find_modules_that_directly_import(module)
            if not f"{importer}.".startswith(module[: module.rfind(".") + 1])
        ]
        return ContractCheck(kept=not broken, metadata={"broken": broken})

    def render_broken_contract(self, check):
        for line in check.metadata["broken"]:
            output.print_error(line)
