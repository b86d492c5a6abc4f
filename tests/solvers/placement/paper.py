"""The paper's algorithms and ILP as it states them, with no shortcut, to compare methods with."""

from collections import Counter, defaultdict
from itertools import pairwise, permutations, product

from ortools.sat.python import cp_model


def rtt_ms(problem, *nodes):
    hops = pairwise(node.place for node in nodes)
    return round(sum(problem.latency.rtt_ms[a][b] for a, b in hops if a != b), 6)


def capable(service, server):
    return server.role == "server" and service.requires.items() <= server.labels.items()


class State:
    """The variables that algorithms 1 and 2 share, for generated problems. Ties keep the order."""

    def __init__(self, problem):
        self.problem = problem
        self.free = {o.name: list(o.limits) for o in problem.servers}
        self.running, self.hosted, self.paths = set(), Counter(), {}

    def services(self):
        wanting = {
            s.name: [c for c in self.problem.clients if s.name in c.wants]
            for s in self.problem.services
        }
        order = sorted(self.problem.services, key=lambda s: -s.priority * len(wanting[s.name]))
        return [(s, wanting[s.name]) for s in order]

    def needs(self, s, path):
        *relays, host = path
        up, down = s.lane.request_mbps, s.lane.reply_mbps
        start = 0 if (s.name, host.name) in self.running else s.instance.memory_mib
        at_host = (s.lane.cpu, s.lane.memory_mib + start, up, down)
        return {o.name: (0, 0, up + down, up + down) for o in relays} | {host.name: at_host}

    def fits(self, s, path):
        needs = self.needs(s, path).items()
        return all(x <= self.free[o][k] + 1e-9 for o, need in needs for k, x in enumerate(need))

    def find_path(self, c, o, s):
        """Algorithm 3 with no limit K, after the tests of line 20."""
        if not (capable(s, o) and self.fits(s, (o,))):
            return None
        others = [m for m in self.problem.servers if m is not o and self.problem.routing]
        for hops in range(len(others) + 1):
            paths = [(*via, o) for via in permutations(others, hops)]
            for path in sorted(paths, key=lambda path: rtt_ms(self.problem, c, *path)):
                if rtt_ms(self.problem, c, *path) <= s.max_rtt_ms and self.fits(s, path):
                    return path
        return None

    def try_to_serve(self, c, o, s):
        if c.name not in self.paths and (path := self.find_path(c, o, s)):
            for name, need in self.needs(s, path).items():
                self.free[name] = [left - x for left, x in zip(self.free[name], need, strict=True)]
            self.running.add((s.name, o.name))
            self.hosted[o.name] += 1
            self.paths[c.name] = [m.name for m in path]


def gsp(problem):
    state = State(problem)
    for s, clients in state.services():
        usable = {
            c.name: [o.name for o in problem.servers if state.find_path(c, o, s)] for c in clients
        }
        u = state.hosted + Counter(o for each in usable.values() for o in each)
        servers = sorted(problem.servers, key=lambda o: -u[o.name])
        for o, c in product(servers, sorted(clients, key=lambda c: len(usable[c.name]))):
            state.try_to_serve(c, o, s)
    return state.paths


def osp(problem):
    state = State(problem)
    servers = [o for o in problem.servers if o.role == "server"]
    for s, clients in state.services():
        for c in clients:
            nearest = sorted(servers, key=lambda o: rtt_ms(problem, c, o))[: problem.nearest]
            nearest.sort(
                key=lambda o: ((s.name, o.name) not in state.running, -state.hosted[o.name])
            )
            for o in nearest:
                state.try_to_serve(c, o, s)
    return state.paths


def ilp(problem):
    """The optimum with a variable for each link of each path. Clients' own links must not bind."""
    model, servers = cp_model.CpModel(), {o.name: o for o in problem.servers}
    services = {s.name: s for s in problem.services}
    used = {o: model.new_bool_var("") for o in servers}
    runs = {key: model.new_bool_var("") for key in product(servers, services)}
    load, earned = defaultdict(int), 0

    def spend(o, variable, *need):
        for k, amount in enumerate(need):
            load[o, k] += round(100 * amount) * variable

    for (o, s), variable in runs.items():
        model.add(variable <= int(capable(services[s], servers[o])))  # 2
        model.add(variable <= used[o])  # 3
        spend(o, variable, 0, services[s].instance.memory_mib)  # 6
    for c in problem.clients:
        s, nodes = services[c.wants[0]], servers | {c.name: c}
        answers = {o: model.new_bool_var("") for o in servers}
        model.add(sum(answers.values()) <= 1)  # 5
        earned += s.priority * sum(answers.values())
        for o, answer in answers.items():
            model.add(answer <= runs[o, s.name])  # 4
            spend(o, answer, s.lane.cpu, s.lane.memory_mib)  # 6 and 7
            pairs = [(m, n) for m, n in product(nodes, servers) if m not in (n, o)]  # 22 and 23
            links = {pair: model.new_bool_var("") for pair in pairs}
            into, out_of, tenths_ms = defaultdict(int), defaultdict(int), 0
            for (m, n), link in links.items():
                model.add(link <= used[n])  # 14
                spend(m, link, 0, 0, s.lane.reply_mbps, s.lane.request_mbps)  # 15 and 16
                spend(n, link, 0, 0, s.lane.request_mbps, s.lane.reply_mbps)
                tenths_ms += round(10 * rtt_ms(problem, nodes[m], nodes[n])) * link
                into[n], out_of[m] = into[n] + link, out_of[m] + link
            model.add(tenths_ms <= round(10 * s.max_rtt_ms))  # 17
            for m in servers.keys() - {o}:
                model.add(into[m] == out_of[m])  # 18
                model.add(into[m] + out_of[m] <= 2)  # 19
            for end in (out_of[c.name], into[o]):  # 20 and 21
                model.add(answer <= end)
                model.add(end <= 1)
    for o, server in servers.items():
        for k, limit in enumerate(server.limits):
            model.add(load[o, k] <= round(100 * min(limit, 1e9)))
    wanted = sum(services[c.wants[0]].priority for c in problem.clients)
    cost = (1 - problem.alpha) / len(servers) * sum(used.values())
    model.maximize(problem.alpha / wanted * earned - cost)  # 13
    solver = cp_model.CpSolver()
    solver.parameters.num_workers = 1
    assert solver.solve(model) == cp_model.OPTIMAL
    return solver.objective_value
