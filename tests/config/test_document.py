"""An experiment file means the same however an editor saved it, or the message names the cause."""

import pytest

import pda
from pda.config.document import MAX_BYTES, Document
from pda.errors import InputError

TEXT = '# Essai\nseed = 1\n\n[observations]\nwithhold = ["Évêque"]\n'


def read(folder, content):
    (folder / "experiment.toml").write_bytes(content)
    return Document.read(folder)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_any_usual_encoding_and_line_end_is_read_and_a_guess_is_told(tmp_path, caplog, encoding, line_end):
    document = read(tmp_path, TEXT.replace("\n", line_end).encode(encoding))
    assert document.tables == {"seed": 1, "observations": {"withhold": ["Évêque"]}}
    assert ("was guessed" in caplog.text) == (encoding == "cp1252")
    assert ", line 5: " in str(document.locate(InputError("wrong.", "observations.withhold")))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("= 1", "=\u00a01", "line 2.*no-break space"),
        ('"Évêque"', "“Évêque”", "line 5.*left double quotation mark"),
        ('"Évêque"', r'"C:\data"', "line 5.*single quotes"),
        ("# Essai", "```toml", "line 1.*```toml"),
    ],
)
def test_what_a_word_processor_or_a_paste_leaves_is_named(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, TEXT.replace(old, new).encode())


def test_a_file_past_the_limit_is_refused(tmp_path):
    with pytest.raises(InputError, match="limit of 16 MiB"):
        read(tmp_path, bytes(MAX_BYTES + 1))


DEEP = ".".join(["a", ' "b" '] * 30_000)


@pytest.mark.parametrize(
    "text", [f"{DEEP} = 1", f"[{DEEP}]", f"x = {{ {DEEP} = 1 }}", f"x = {'[' * 150}{']' * 150}"], ids=range(4)
)
def test_a_key_that_is_too_deep_is_refused_however_it_is_written(tmp_path, text):
    with pytest.raises(InputError, match="nested too deeply"):
        read(tmp_path, text.encode())


def test_so_is_a_deep_override_and_a_table_that_holds_itself():
    table = {}
    table["model"] = table
    for attempt in (lambda: Document.of({}).overriding({DEEP: 1}), lambda: Document.of(table)):
        with pytest.raises(InputError, match="nested too deeply"):
            attempt()


def test_a_step_or_a_lead_too_short_to_divide_by_is_no_traceback():
    run = {"model": {"name": "lorenz63"}, "time": {"end": 0.1}, "twin": {"every": 0.05, "error": 1}}
    with pytest.raises(InputError, match="span_step"):
        pda.run_experiment(run | {"observations": {"span": 0.05, "span_step": 1e-320}})
    assert len(pda.run_experiment(run | {"forecast": {"leads": [1e-320, 0.05]}}).summary["leads"]) == 2
