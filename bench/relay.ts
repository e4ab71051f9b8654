// A TCP relay on loopback that counts what passes, and can play a distant link.
import { once } from "node:events";
import { type AddressInfo, connect, createServer, type Socket } from "node:net";

const DISTANT = { oneWayMs: 20, bytesPerMs: 200e6 / 8 / 1000 };
const HTTP2_PREFACE_BYTES = 24;
const HTTP2_HEADERS = 1;

export interface Traffic {
  requests: number;
  sent: number;
  received: number;
}

export interface Relay extends Disposable {
  port: number;
  /** What has passed since the last call. */
  take(): Traffic;
}

/** All connections share the link's rate. */
export async function relayTo(port: number, { distant = false, ownPort = 0 } = {}): Promise<Relay> {
  const totals = { requests: 0, sent: 0, received: 0 };
  const [up, down] = [{ freeAt: 0 }, { freeAt: 0 }];
  const sockets = new Set<Socket>();
  const server = createServer({ allowHalfOpen: true, noDelay: true }, (client) => {
    const target = connect({ port, host: "127.0.0.1", allowHalfOpen: true, noDelay: true });
    for (const socket of [client, target]) {
      sockets.add(socket.on("close", () => sockets.delete(socket)));
      socket.on("error", () => (client.destroy(), target.destroy()));
    }
    const requestsIn = requestCounter();
    client.on(
      "data",
      (piece: Buffer) => ((totals.sent += piece.length), (totals.requests += requestsIn(piece))),
    );
    target.on("data", (piece: Buffer) => (totals.received += piece.length));
    if (!distant) return void client.pipe(target).pipe(client);
    // A new connection's handshake takes a round trip.
    delay(client, target, up, performance.now() + 3 * DISTANT.oneWayMs);
    delay(target, client, down, 0);
  });
  await once(server.listen(ownPort, "127.0.0.1"), "listening");
  return {
    port: (server.address() as AddressInfo).port,
    take() {
      const taken = { ...totals };
      Object.assign(totals, { requests: 0, sent: 0, received: 0 });
      return taken;
    },
    [Symbol.dispose]: () => (server.close(), sockets.forEach((socket) => socket.destroy())),
  };
}

/** Passes each piece on once the `wire` has carried it, and a null as the end. */
function delay(from: Socket, to: Socket, wire: { freeAt: number }, notBefore: number): void {
  const queue: { piece: Buffer | null; at: number }[] = [];
  const deliver = () => {
    while (queue[0] && queue[0].at <= performance.now()) {
      const { piece } = queue.shift()!;
      if (piece) to.write(piece);
      else to.end();
    }
    if (queue.length === 0 || wire.freeAt < performance.now() + DISTANT.oneWayMs) from.resume();
    if (queue[0]) setTimeout(deliver, Math.max(0, queue[0].at - performance.now()));
  };
  const send = (piece: Buffer | null = null) => {
    wire.freeAt = Math.max(wire.freeAt, performance.now()) + (piece?.length ?? 0) / DISTANT.bytesPerMs;
    if (wire.freeAt > performance.now() + 2 * DISTANT.oneWayMs) from.pause();
    if (queue.push({ piece, at: Math.max(notBefore, wire.freeAt + DISTANT.oneWayMs) }) === 1) deliver();
  };
  from.on("data", send).on("end", send);
}

/** For one connection. An HTTP/1 request starts a piece, since no client here pipelines; HTTP/2 has a frame for it. */
function requestCounter(): (piece: Buffer) => number {
  let skip: number | undefined;
  let partial: Buffer = Buffer.alloc(0);
  return (piece) => {
    const start = piece.toString("latin1", 0, 8);
    if (start.startsWith("PRI * ")) skip ??= HTTP2_PREFACE_BYTES;
    if (skip === undefined) return Number(/^(GET|HEAD|PUT|POST|DELETE) \//.test(start));
    const bytes = partial.length > 0 ? Buffer.concat([partial, piece]) : piece;
    let [at, requests] = [skip, 0];
    for (; at + 9 <= bytes.length; at += 9 + bytes.readUIntBE(at, 3))
      if (bytes[at + 3] === HTTP2_HEADERS) requests++;
    [skip, partial] = [Math.max(0, at - bytes.length), bytes.subarray(at)];
    return requests;
  };
}
