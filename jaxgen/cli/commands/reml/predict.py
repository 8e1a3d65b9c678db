"""`jaxgen predict`."""

import click

from jaxgen.cli.options.common import finish, output_options
from jaxgen.cli.options.fits import engine_option, fit_argument, load_fit
from jaxgen.io.output import write_csv


@click.command("predict")
@fit_argument
@click.option("--term", metavar="TERM", help="Another random term, such as 'iid(herd)'.  [default: the genetic one]")
@click.option("--scores", is_flag=True, help="Scores on the term's principal components, in place of its traits.")
@engine_option
@output_options(help="Write id,trait,estimate,se,reliability for everyone.", metavar="CSV")
def command(fit_file: str, term: str | None, scores: bool, engine: str, as_json: bool, out: str | None) -> None:
    """Predict every individual's breeding values from a saved FIT, with errors and reliabilities."""
    from jaxgen.reml.results.prediction_summary import predict_and_summarise

    table, summary = predict_and_summarise(load_fit(fit_file), term, scores, out, engine)
    if out is not None:
        write_csv(table, out)
    finish(summary, as_json)
