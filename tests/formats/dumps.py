"""Berkeley dumps from text."""

SMALL = {
    "splits": "NP\t(0 (0 0 1) (1 2))\n@NP\t(0 (0 0))\nPRP$\t(0 (0 0) (1 1))\n,\t(0 (0 0))\n"
    "A_B^NP\t(0 (0 0))\n@ROOT\t(0 (0 0))\n",
    "grammar": "NP_2 -> @NP_0 PRP$_1 2.5E-1\nNP_0 -> @NP_0 PRP$_0 0.5\n@NP_0 -> PRP$_0 ,_0 1.0\n"
    "ROOT_0 -> @ROOT_0 NP_1 0.125\nROOT_0 -> ROOT_0 1.0\nROOT_0 -> NP_2 0.75\nNP_1 -> NP_1 1.0\n"
    "NP_1 -> A_B^NP_0 0.5\n",
    "lexicon": "PRP$ née [0.5, 0.25]\nPRP$ UNK-LC [1.0E-87, 0.125]\nPRP$ [a,b] [0.0, 0.5]\n"
    ", , [1.0]\nA_B^NP 1\N{NO-BREAK SPACE}000 [1.0]\n",
}


def write_files(folder, parts, encoding="utf-8", newline="\n"):
    """Returns the prefix. `.words` is made from the lexicon."""
    words = [line.split(" ")[1] for line in parts["lexicon"].split("\n") if " " in line]
    for part, text in {"words": "\n".join(dict.fromkeys(words)), **parts}.items():
        (folder / f"dump.{part}").write_text(text, encoding=encoding, newline=newline)
    return folder / "dump"
