"""Workbooks and zip archives, made in memory."""

import io
import zipfile

import xlsxwriter


def workbook(edit=None, **sheets):
    content = io.BytesIO()
    with xlsxwriter.Workbook(content) as book:
        for title, rows in sheets.items():
            sheet = book.add_worksheet(title)
            for at, row in enumerate(rows):
                sheet.write_row(at, 1, row)
        if edit:
            edit(book, sheet)
    return content.getvalue()


def zipped(files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return content.getvalue()


def unzipped(content):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def rewritten(content, old, new):
    files = unzipped(content)
    assert any(old in data for data in files.values())
    return zipped({name: data.replace(old, new) for name, data in files.items()})
