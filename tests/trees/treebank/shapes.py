"""A small treebank in each published shape, with its cleaned trees and the line that tells how."""

from typing import NamedTuple


class Shape(NamedTuple):
    text: str
    trees: list[str]
    said: str


SHAPES = {
    "penn": Shape(
        """\
( (S (NP-SBJ-1 (NN mid-night) (SYM *) (CD 0)) (VP (VBZ falls) (NP (-NONE- *T*-1)))) )
( (CODE (SYM SpeakerA1) (. .)) )
""",
        [
            "(S (NP (NN mid-night) (SYM *) (CD 0)) (VP (VBZ falls)))",
            "(CODE (SYM SpeakerA1) (. .))",
        ],
        "",
    ),
    "historical": Shape(
        """\
/*
Owls (a sample
*/
// second edition
( (CODE <P_1>))

( (IP-MAT (CODE {COM:sic}) (NP-SBJ *pro*) (VBF hunt)
          (CP-REL (WNP-1 0) (C 0) (IP-SUB (NP-OB1 *T*-1) (VB fly))))
  (ID OWLS,1.2))

( (METADATA (AUTHOR AN_OWL:FEMALE) (LETTER OWLS_1))
  (IP-MAT (NP-TMP (N mid-night)) (LB |) (NP-MSR (NUM 0)) (, ,-,) (CONJ *)) (ID OWLS,1.3))
""",
        [
            "(IP (VBF hunt) (CP (IP (VB fly))))",
            "(IP (NP (N mid-night)) (NP (NUM 0)) (, ,))",
        ],
        "left out 2 identifiers, 4 comments, 1 lemma, 5 empty elements, 1 tree without words",
    ),
    "keyaki": Shape(
        """\
( (IP-MAT (PP (NP;{OWL} (N 梟)) (P が)) (NP-SBJ *が*) (NP-OB1 *speaker+hearer*)
          (-LRB- （) (SYM *) (-RRB- ）) (VB 狩る) (PU 。))
  (ID 1_owls;TEXT1;*;JP))
""",
        ["(IP (PP (NP (N 梟)) (P が)) (-LRB- （) (SYM *) (-RRB- ）) (VB 狩る) (PU 。))"],
        "left out 1 identifier, 2 empty elements",
    ),
    "icepahc": Shape(
        """\
( (IP-MAT (NP-SBJ (NS-N Barn-owls-barn-owl)) (VBDI went-go) (FP *ICH*-1) (, ---)
          (NP-MSR (NUM-A 0-0)) (. .-.))
  (ID 1900.OWLS,.1))
""",
        ["(IP (NP (NS Barn-owls)) (VBDI went) (, -) (NP (NUM 0)) (. .))"],
        "left out 1 identifier, 5 lemmas, 1 empty element",
    ),
    "cess": Shape(
        """\
(
 (S (sn.e-SUJ *0*)
  (grup.verb
    (vmis3p0 cazó cazar))
  (sn-CD (Z 0 0) (ncmp000 búhos búho))
  (Fp . .)))
""",
        ["(S (grup.verb (vmis3p0 cazó)) (sn (Z 0) (ncmp000 búhos)) (Fp .))"],
        "left out 4 lemmas, 1 empty element",
    ),
    "greynir": Shape(
        """\
( (META (ID-LOCAL owls.psd,.1) (URL http://example.org) (COMMENT ))
  (S0 (S-MAIN (so_0 look out (lemma look out)) (ao e.g. (lemma e.g.) (exp_abbrev for example)))
      (grm .)))
""",
        ["(S0 (S (so_0 look_out) (ao e.g.)) (grm .))"],
        "left out 1 comment, 3 lemmas; joined the words of 1 terminal with _",
    ),
    "floresta": Shape(
        """\
#1 Owls (all) hunt.
(STA+fcl (H+n Owls)
         (P+v-fin hunt) (.))

#2 To hunt :)
(UTT+icl (P+vp- (AUX+prp To) (MV+v-inf hunt))

#3 A heading alone
#4 Mice. Run
(UTT+np (H+n Mice))
        (P+v-fin Run)
""",
        [
            "(fcl (n Owls) (v-fin hunt) (. .))",
            "(icl (vp (prp To) (v-inf hunt)))",
            "(np (n Mice)) (v-fin Run)",
        ],
        "ended 2 unbalanced trees at the next heading",
    ),
    "idn": Shape(
        """\
1\t(S (NP-SBJ (CD\t(0))) (SBAR (0) (VB (fly))) (Z (.)))
2a\t(S (NN (barn owls)) (NP (*-1)) (VB (hunt)))
""",
        ["(S (NP (CD 0)) (SBAR (VB fly)) (Z .))", "(S (NN barn_owls) (VB hunt))"],
        "left out 2 identifiers, 2 empty elements; joined the words of 1 terminal with _",
    ),
    "prd": Shape(
        """\
( (S (NP-SBJ The owl)
     (VP says (SBAR 0 (S (NP-SBJ *-1) (VP costs (NP $ 0 *U*)))))
     .))
( (S (NP-SBJ The owl) (VP hunts) .))
""",
        [
            "(S (NP The owl) (VP says (SBAR (S (VP costs (NP $ 0))))) .)",
            "(S (NP The owl) (VP hunts) .)",
        ],
        "left out 3 empty elements",
    ),
    "slashed": Shape(
        "(S (NP The/DT owl/NN) (VP ate/VBD (NP 1/2/CD)) ./.)\n",
        ["(S (NP (DT The) (NN owl)) (VP (VBD ate) (NP (CD 1/2))) (. .))"],
        "split 5 word/TAG items",
    ),
    "layers": Shape(
        "( (S (NP {english=owls}{turkish=baykuslar}{namedEntity=NONE}) (DT {turkish=*NONE*})"
        " (VP {turkish=avlanir} {english=go hunting}))  )\n",
        ["(S (NP baykuslar) (VP avlanir))"],
        "left out 1 empty element; took the word from 3 leaf annotations",
    ),
    "remarks": Shape(
        "(IP (NP (N owls)) <+ cf N (or NPR +>\n    (SYM <+) (SYM +>)) <+ ERROR N > NPR+>\n",
        ["(IP (NP (N owls)) (SYM <+) (SYM +>))"],
        "left out 2 comments",
    ),
    "scores": Shape(
        "(S (N owls) (V hunt)) # 7.6E-11\n(S\n  (N mice) (V run)) (p=0.5)\n(S (N 1) (N 2))\t-4.5\n",
        ["(S (N owls) (V hunt))", "(S (N mice) (V run))", "(S (N 1) (N 2))"],
        "left out 3 scores",
    ),
    "spmrl": Shape(
        "( (SENT (NP (NC##lem=hibou|n=p## hiboux)) (VN (V##lem=voler## volent))))\n",
        ["(SENT (NP (NC hiboux)) (VN (V volent)))"],
        "",
    ),
    "tueba": Shape(
        "%% 1\n(VROOT:-- (R-SIMPX:-- (NX:ON (PRELS:HD die)) (VVFIN:HD jagt)) ($.:-- :))\n",
        ["(R-SIMPX (NX (PRELS die)) (VVFIN jagt)) ($. :)"],
        "",
    ),
    "export": Shape(
        """\
#FORMAT 3
#BOT ORIGIN
1\towls.txt
#EOT ORIGIN
#BOS 1 0 0 1 %% a comment
Mäuse\tNN\tAcc.Pl\tOA\t500
hat\tVAFIN\t3.Sg\tHD\t501
sie\tPPER\t--\tSB\t501
(\t$(\t--\t--\t0
gejagt\tVVPP\t--\tHD\t500
.\t$.\t--\t--\t0
#500\tVP\t--\tOC\t501
#501\tS\t--\t--\t0
#EOS 1
""",
        ["(S (NN Mäuse) (VAFIN hat) (PPER sie) ($-LRB- -LRB-) (VP (VVPP gejagt))) ($. .)"],
        "reattached parts of 1 discontinuous phrase to a higher node",
    ),
    "export-with-lemmas": Shape(
        """\
%% word lemma tag morph edge parent secedge
#BOS owls/1
Eulen  Eule   NN     --  SB  500  SB  500
jagen  jagen  VVFIN  --  HD  500  %% a comment
#500   --     S      --  --  0
#EOS owls/1
""",
        ["(S (NN Eulen) (VVFIN jagen))"],
        "",
    ),
}
