from overlane import errors


def test_a_suggestion_among_many_names_compares_few(monkeypatch):
    compared, compare = [], errors.get_close_matches

    def counting(name, candidates, n):
        compared.append(len(candidates))
        return compare(name, candidates, n)

    monkeypatch.setattr(errors, "get_close_matches", counting)
    names = [f"service-{number}" for number in range(10_000)]
    assert errors.suggest("Service-1234x", names) == "; did you mean 'service-1234'?"
    assert errors.suggest("service" * 1000, names) == ""
    assert compared == [errors.MAX_COMPARED]
