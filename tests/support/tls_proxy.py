"""TLS in front of a test store's socket: tls_proxy.py PORT FOLDER. The embedded store has none of its own."""

import asyncio
import contextlib
import ssl
import sys


async def relay(reader, writer):
    with contextlib.suppress(OSError), contextlib.closing(writer):
        while piece := await reader.read(65536):
            writer.write(piece)


async def main(port, folder):
    async def connect(reader, writer):
        store_reader, store_writer = await asyncio.open_unix_connection(f"{folder}/store.sock")
        await asyncio.gather(relay(reader, store_writer), relay(store_reader, writer))

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(f"{folder}/certificate.pem", f"{folder}/key.pem")
    await (await asyncio.start_server(connect, "127.0.0.1", int(port), ssl=context)).serve_forever()


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
