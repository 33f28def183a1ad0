"""Files at an fsspec URL. Every fault becomes a `StoreError` that shows no credential."""

import json
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any

from prefect_reliability.schemas.errors import InputError

_S3 = ("s3", "s3a")
_TRANSIENT = re.compile(
    r"Connect|Timeout|Disconnect|Payload|Incomplete|BrokenPipe|HTTPClient|ResponseStreaming"
)
_SECRET = re.compile("secret|password|token|key", re.IGNORECASE)
PART_BYTES = 256 * 2**20
"""A larger file is written to S3 in parts of this size."""

block_readers: list[Callable[[str], Any]] = []
"""The tasks put here their way to read a Secret block, since nothing below them knows Prefect."""


class StoreError(InputError):
    """An object store cannot be used as it is."""


class StoreUnavailableError(StoreError):
    """An object store could not be reached. Worth trying again."""


class ConflictError(StoreError):
    """A conditional write found that another writer had been first."""


@dataclass(frozen=True, order=True)
class RemoteFile:
    """`version` changes whenever the content does."""

    url: str
    size: int = field(compare=False)
    modified: float = field(compare=False)
    version: str = field(compare=False)

    @property
    def name(self) -> str:
        return self.url.rpartition("/")[2]

    def __str__(self) -> str:
        return self.url


class Store:
    """The file system behind `url`. `block` names a Secret block that holds its options as JSON."""

    def __init__(self, url: str, block: str | None = None) -> None:
        import fsspec

        self._url, self._options = url, _options(block)
        self._scheme, self._bucket_found = url.partition("://")[0], False
        timeouts = {
            "config_kwargs": {"connect_timeout": 10, "read_timeout": 60, "retries": {"max_attempts": 2}}
        }
        options = {**(timeouts if self._scheme in _S3 else {}), **self._options}
        try:
            self._fs, path = fsspec.url_to_fs(url, use_listings_cache=False, **options)
        except ImportError as error:
            wanted = "the `s3` extra" if self._scheme in _S3 else f"its driver. {error}"
            raise StoreError(f"Cannot use {url}: install {wanted}".rstrip(".") + ".") from None
        except (ValueError, TypeError) as error:
            raise StoreError(f"Cannot use {url}: {self._redacted(error)}.") from None
        whole = url.rstrip("/")
        self._prefix = (
            whole.removesuffix(path.rstrip("/")) if whole.endswith(path.rstrip("/")) else f"{self._scheme}://"
        )

    def files(self, pattern: str) -> list[RemoteFile]:
        """Those that match a pattern. A missing bucket is an error, and a missing folder has none."""
        with self._explained("list", pattern):
            found = self._fs.glob(pattern, detail=True)
            if not found and self._scheme in _S3:
                self._require_bucket()
        return sorted(_file(self._prefix + path, one) for path, one in found.items() if one["type"] == "file")

    def file(self, url: str) -> RemoteFile | None:
        with self._explained("read", url), suppress(FileNotFoundError):
            info = self._fs.info(url)
            return _file(url, info) if info["type"] == "file" else None
        return None

    def read(self, url: str) -> bytes | None:
        """None where there is no such file."""
        with self._explained("read", url), suppress(FileNotFoundError):
            return bytes(self._fs.cat_file(url))
        return None

    def download(self, url: str, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        with self._explained("read", url):
            self._fs.get_file(url, str(path))

    def upload(self, files: dict[str, Path]) -> None:
        """Each appears whole or not at all, on a store that has that guarantee."""
        with self._explained("write", next(iter(files))):
            if self._scheme in _S3:
                self._require_bucket()
            else:
                for folder in {url.rpartition("/")[0] for url in files}:
                    self._fs.makedirs(folder, exist_ok=True)
            for url, path in files.items():
                self._fs.put_file(str(path), url)

    def remove(self, urls: list[str]) -> None:
        for url in urls:
            with self._explained("remove", url), suppress(FileNotFoundError):
                self._fs.rm_file(url)

    def write_if(self, url: str, content: bytes | Path, version: str | None) -> str:
        """Write to S3 only over that `version`, or with None only where there is no file. Returns the new version."""
        condition = {"IfNoneMatch": "*"} if version is None else {"IfMatch": version}
        with self._explained("write", url):
            self._require_bucket()
            if isinstance(content, bytes) or content.stat().st_size <= PART_BYTES:
                body = content if isinstance(content, bytes) else content.read_bytes()
                return str(self._s3("put_object", url, Body=body, **condition)["ETag"])
            upload = {"UploadId": self._s3("create_multipart_upload", url)["UploadId"]}
            try:
                with content.open("rb") as file:
                    parts = [
                        {
                            "PartNumber": number,
                            "ETag": self._s3("upload_part", url, Body=body, PartNumber=number, **upload)[
                                "ETag"
                            ],
                        }
                        for number, body in enumerate(iter(lambda: file.read(PART_BYTES), b""), 1)
                    ]
                whole = {"MultipartUpload": {"Parts": parts}, **upload, **condition}
                return str(self._s3("complete_multipart_upload", url, **whole)["ETag"])
            except BaseException:
                with suppress(Exception):
                    self._s3("abort_multipart_upload", url, **upload)
                raise

    def _require_bucket(self) -> None:
        """Some servers make a bucket on the first write, which would hide a mistyped URL."""
        if not self._bucket_found:
            prefix = re.split(r"[*?\[]", self._url.partition("://")[2].partition("/")[2])[0]
            self._s3("list_objects_v2", self._url, Prefix=prefix, MaxKeys=1)
            self._bucket_found = True

    def _s3(self, method: str, url: str, **arguments: Any) -> Any:
        bucket, _, key = url.partition("://")[2].partition("/")
        return self._fs.call_s3(
            method, Bucket=bucket, **({} if method.startswith("list") else {"Key": key}), **arguments
        )

    @contextmanager
    def _explained(self, verb: str, url: str) -> Iterator[None]:
        try:
            yield
            return
        except Exception as error:
            cause = error.__cause__ or error
            answer = getattr(cause, "response", None)
            answer = answer if isinstance(answer, dict) else {}
            status = answer.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
            code, kinds = (
                answer.get("Error", {}).get("Code"),
                " ".join(kind.__name__ for kind in type(cause).__mro__),
            )
            start = f"Cannot {verb} {url}"
            if status in (409, 412):
                fault: StoreError = ConflictError(
                    f"{start}: another process wrote it first, so the conditional write failed."
                )
            elif code == "NoSuchBucket":
                fault = StoreError(f"{start}: there is no such bucket. Create it, or correct the URL.")
            elif status in (401, 403) or "Credential" in kinds:
                fault = StoreError(
                    f"{start}: the credentials are missing or were refused ({code or type(cause).__name__}). "
                    "Set them in the environment, or in a `storage_block`."
                )
            elif status >= 500 or status == 429 or _TRANSIENT.search(kinds):
                fault = StoreUnavailableError(f"{start}: the store did not answer ({self._redacted(error)}).")
            else:
                fault = StoreError(f"{start}: {self._redacted(error)}.")
        raise fault from None  # The driver's error may quote a credential.

    def _redacted(self, error: Exception) -> str:
        text = str(error).strip().partition("\n")[0].rstrip(".") or type(error).__name__
        for name, value in (*os.environ.items(), *_flattened(self._options)):
            if _SECRET.search(name) and len(value) > 5:
                text = text.replace(value, "***")
        return re.sub(r"://[^/\s]*@", "://", text)[:300]


def _options(block: str | None) -> dict[str, Any]:
    if block is None:
        return {}
    if not block_readers:
        raise StoreError(f"The store's credentials are in the block {block!r}, which only a flow can read.")
    value = block_readers[-1](block)
    with suppress(ValueError):
        value = json.loads(value) if isinstance(value, str) else value
    if not isinstance(value, dict):
        raise StoreError(f'The block {block!r} must hold JSON, such as {{"key": "...", "secret": "..."}}.')
    return value


def _flattened(options: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for name, value in options.items():
        yield from _flattened(value) if isinstance(value, dict) else [(name, str(value))]


def _file(url: str, info: dict[str, Any]) -> RemoteFile:
    """Drivers name a file's time and its version each in their own way."""
    when = next(
        (info[key] for key in ("LastModified", "last_modified", "mtime", "created") if info.get(key)), 0
    )
    when = datetime.fromisoformat(when) if isinstance(when, str) else when
    modified = when.timestamp() if isinstance(when, datetime) else float(when)
    version = info.get("ETag") or info.get("etag") or f"{info['size']} {modified}"
    return RemoteFile(url, int(info["size"] or 0), modified, str(version))
