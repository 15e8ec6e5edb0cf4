"""The comparison recipe on a user's LIBSVM or CSV file."""

import bz2
import csv
import json

import compare
import numpy as np
import pytest
from _common import samples
from _common.cli import InputError
from PIL import Image
from scipy import sparse

X = np.array([[0.5, 0, 2], [0, -1.25, 0], [3, 0, 0.75], [0, 4, 1]])
Y = [1, 0, 0, 1]


def table(pattern="{0},{1},{2},{y}", labels=(0, 1)):
    return "".join(
        pattern.format(*x, y=labels[y], i=i) + "\n" for i, (x, y) in enumerate(zip(X, Y, strict=True))
    )


def libsvm(features=X, labels=(1, 2), targets=Y):
    pairs = (" ".join(f"{i}:{v}" for i, v in enumerate(x, 1) if v) for x in features)
    return "".join(f"{labels[int(y)]} {each}\n" for each, y in zip(pairs, targets, strict=True))


FILES = {
    "a.svm": libsvm(),
    "signs.txt": "# from a paper\r\n" + libsvm(labels=("-1", "+1")).replace("\n", " \r\n"),
    "a.bz2": bz2.compress(libsvm().encode()),
    "bare.csv": table(),
    "first.csv": table("{y},{0},{1},{2}", (-1, 1)),
    "named.csv": "a,Label,b,c\n" + table("{0},{y},{1},{2}", ("ham", "spam")),
    "pandas.csv": ",a,b,c,spam\n" + table("{i},{0},{1},{2},{y}", (False, True)),
    "excel.csv": ("My data\n\na;b;c;d\n" + table("{0};{1};{2};{y}").replace(".", ",")).encode("utf-16"),
    "remarks.csv": "a,b,c,spam,more\n"
    + table('{0},{1},{2},{y},"call {i},\nsoon"').replace("call 1,\nsoon", "42"),
    "few remarks.csv": "a,b,c,spam,notes\n" + table().replace("\n", ",late\n", 1),
    "times.csv": table("2024-03-0{i} 10:30 AM,{0},{1},{2},{y}"),
    "times.tsv": table("{y}\t1{i}:30 AM\t{0}\t{1}\t{2}"),
    "total.csv": "id,a,b,c,label\n" + table("no. {i},{0},{1},{2},{y}") + "Total,3.5,2.75,3.75,1\n",
    "case.csv": table(labels=("no", "Yes")).replace("Yes", "yes", 1),
    "long classes.csv": table(labels=(1000001, 1000002)),
    "long classes.svm": libsvm(labels=(1000001, 1000002)),
    "spaces.dat": table(" {0}   {1} {2}  {y}"),
}


def write(folder, name, content):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


@pytest.mark.parametrize("name", FILES)
def test_each_form_gives_the_same_samples(tmp_path, name):
    data = samples.read(write(tmp_path, name, FILES[name]))
    assert sparse.csr_array(data.features).toarray().tolist() == X.tolist()
    assert data.targets.tolist() == Y


@pytest.mark.parametrize(
    ("cells", "beside", "expected"),
    [
        (["1.200", "980", "12.500"], "0,5", [1200, 980, 12500]),
        (["1.200", "980", "12.500"], "0.5", [1.2, 980, 12.5]),
        (["1.200", "0.25", "12.500"], "0,5", [1.2, 0.25, 12.5]),
        (["1,200", "980", "52,000.5"], "1", [1200, 980, 52000.5]),
        (["1,200", "1\xa0200,5", "52.000,5"], "1", [1.2, 1200.5, 52000.5]),
        (["$1,200.00", "-$5", "($7)"], "1", [1200, -5, -7]),
        (["25%", "0.5", "12.5 %"], "1", [0.25, 0.5, 0.125]),
    ],
)
def test_a_mark_between_digits_means_what_its_column_or_its_file_shows(tmp_path, cells, beside, expected):
    text = "".join(f"{cell};{beside};{i % 2}\n" for i, cell in enumerate(cells))
    assert samples.read(write(tmp_path, "a.csv", "a;b;label\n" + text)).features[:, 0].tolist() == expected


def test_a_column_and_two_of_its_classes_can_be_chosen(tmp_path):
    data = samples.read(write(tmp_path, "a.csv", "u,v\n7,0.1\n8,0.2\n9,0.3\n"), "u", ["9", "7.0"])
    assert (data.features.tolist(), data.targets.tolist()) == ([[0.1], [0.3]], [1, 0])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (libsvm() * 300 + "1 2:x\n", "line 1201 .*index:value"),
        ("# c\n\n1 1:1\n2 3:1 2:1\n", "line 4 .*rising"),
        ("1 1:1\n2 1:nan\n", "line 2 .*NaN"),
        ("1 1:1\n\n2 1:2\n2 1:1\n1 1:3\n7 1:1", "has 3 .*'7' on line 6.*--classes"),
        (table() + "1,2,1\n", "line 5 has 3 cells"),
        ("a,b,c,d\n" + table() + "1,n/a,2,1\n", "line 6 has 'n/a' in column 'b'"),
        ("a,b,c,label\n" + table() + "1,2,2,\n", "line 6 has no label"),
        ('1,"1,234",0\n2,3,1\n3,4,0', "line 1 has '1,234'"),
        ("1.200;1;0\n980;2;1\n5;3;0", "line 1 has '1.200'.* 1.2 or 1200"),
        ("a,label\n5 kg,0\n700 g,1", "line 3 .* another unit"),
        ('a,notes,label\n1,"two\nlines",0\n2,,1\nx,,1', "line 5 has 'x'"),
        ('1,2,0\n3,"4,1\n5,6,0', "line 2 .* quotes"),
        ("0,5,1\n1,6,0\n0,7,0", "--label 1 or --label 3"),
        ("a,b\n", "no samples"),
        (b"PK\x03\x04\x14\x00\x06\x00\x08\x00\x00\x00", "no text"),
    ],
    ids=lambda value: repr(value)[-20:],
)
def test_a_bad_file_is_refused_with_its_line(tmp_path, content, message):
    with pytest.raises(InputError, match=f"bad.txt.*{message}"):
        samples.read(write(tmp_path, "bad.txt", content))


@pytest.fixture
def run(tmp_path):
    generator = np.random.default_rng(0)
    features = generator.normal(size=(43, 9)) * (generator.random((43, 9)) < 0.4)
    path = write(tmp_path, "train.svm", libsvm(features, targets=features.sum(axis=1) > 0))

    def run(*flags):
        compare.main(
            list(map(str, ["--data", path, "--out", tmp_path, "--nodes", 4, "--topology", "ring", *flags]))
        )
        return json.loads((tmp_path / "results.json").read_text())

    return run


def test_the_named_methods_are_tuned_and_their_curves_are_saved(run, tmp_path, capsys):
    results = run("--methods", "gt-saga", "extra", "--l2", 0.1, "--epochs", 150)
    assert "43 samples with 9 features" in capsys.readouterr().out
    rows = list(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))
    for name, steps in ("gt-saga", 10), ("extra", 1):
        result, tried = results[name], [each["lr"] for each in results[name]["tried"]]
        assert result["reached_target"] and min(tried) < result["lr"] < max(tried)
        assert result["rounds"][-1] - result["rounds"][-2] == steps
        for column in "epochs", "rounds", "bytes_sent", "residual":
            assert [float(row[column]) for row in rows if row["method"] == name] == result[column]
    assert Image.open(tmp_path / "compare.png").width > 1000


def test_every_method_runs_on_sparse_data(run):
    results = run("--methods", "all", "--l2", 0.1, "--epochs", 20, "--no-search")
    assert list(results) == list(compare.LABELS)
    assert [name for name, each in results.items() if not each["residual"][-1] < each["residual"][0]] == []


@pytest.mark.parametrize(
    ("flags", "message"),
    [("--nodes 50", "only 43 samples"), ("--data nowhere.csv", "cannot read"), ("--digits 1 2", "--classes")],
)
def test_a_mistake_gets_one_line(run, flags, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        run(*flags.split())
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
