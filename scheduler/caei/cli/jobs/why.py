"""Say why a job waits, when it is likely to start, and what would help."""

import argparse

from caei.cli.jobs.common import add_flags, as_json, connect, controller_state
from caei.cli.output import document
from caei.errors import CaeiError, InputError
from caei.text import printable


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "name", nargs="+", metavar="[KIND/]NAME", help="of a pod, a gang, a Job or another owner"
    )
    add_flags(parser)


def execute(options: argparse.Namespace) -> int:
    from caei.cli.jobs.answer import answer_for
    from caei.cli.jobs.line import statuses
    from caei.cli.jobs.lookup import NotFoundError, kinds_in, with_kinds
    from caei.cli.jobs.reader import JobReader
    from caei.cli.jobs.story import Stories

    api, namespace = connect(options)
    reader = JobReader(api, namespace, options.status_config_map)
    everyone, answers, missing = statuses(reader), [], list[CaeiError]()
    for text in dict.fromkeys(with_kinds(options.name, kinds_in(reader))):
        try:
            answers.append(answer_for(text, namespace, api, reader, everyone))
        except (NotFoundError, InputError) as error:
            missing.append(error)
    stories, controller = Stories(reader, everyone), controller_state(reader)
    if answers and options.output:
        jobs = {job.pods[0].uid: job for each in answers for job in each.jobs}.values()
        found = {
            "controller": controller,
            "jobs": [as_json(job) | {"explanation": " ".join(stories.of(job))} for job in jobs],
            "notQueued": [
                {"name": each.name, "explanation": each.not_queued}
                for each in answers
                if each.not_queued
            ],
        }
        print(document(found, options.output))
    elif answers:
        paragraphs = [text for each in answers for text in each.paragraphs(stories)]
        texts = dict.fromkeys(filter(None, [controller["warning"], *paragraphs]))
        print("\n\n".join(map(printable, texts)))
    if missing:  # like kubectl: answer for the rest, and then fail
        is_misspelt = any(isinstance(error, InputError) for error in missing)
        raise (InputError if is_misspelt else NotFoundError)("; ".join(map(str, missing)))
    return 0
