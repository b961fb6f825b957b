import { createHmac, randomBytes } from "node:crypto";
import { type ApiReply, type ApiRequest, requested, StandIn } from "../../stand-in/server.ts";
import { filterOf, type Kind, newResource, type Resource, rfc2822 } from "./resources.ts";
import { faultOf, normalised, smartEncoded } from "./sending.ts";

export interface TwilioStandInOptions {
  port?: number;
  accountSid?: string;
  authToken?: string;
  /** Where to post inbound texts, as a phone number's webhook setting says. */
  smsUrl?: string;
  /** Apply date filters to whole GMT days, as Twilio's docs say, rather than to seconds. */
  wholeDays?: boolean;
}

interface Settings {
  /** Message Redaction: the API shows no body, or not the last four digits of the other party's number. */
  redactBodies?: boolean;
  redactNumbers?: boolean;
  smartEncoding?: boolean;
  /** A trial account's texts begin with a notice. */
  trial?: boolean;
  /** The API no longer has a message that is older than this. At Twilio it is from 7 to 400. */
  retentionDays: number;
  /** Signs webhooks with this secret and HMAC-SHA256, in place of the auth token. */
  sharedKeySecret?: string;
}

interface InboundText {
  from: string;
  to: string;
  body: string;
  numMedia?: number;
  /** More fields for its webhook, such as `Latitude` or `ButtonPayload`. The API never shows them. */
  fields?: Record<string, string>;
  /** Twilio filters such a text to prevent loops: it is listed as failed with error 30039, and gets no webhook. */
  machineMade?: boolean;
}

const ROUTE = /^\/2010-04-01\/Accounts\/(\w+)\/(Messages|Calls|Recordings)(?:\/(\w+))?\.json$/;

const refusal = (status: number, code: number, message: string): ApiReply => ({
  status,
  body: { code, message, more_info: `https://www.twilio.com/docs/errors/${code}`, status },
});

/**
 * A local Twilio for the real SDK: messages, calls and recordings, with paging, filters, errors and signed
 * webhooks. Point a client at it with `client.api.baseUrl = standIn.url`.
 */
export class TwilioStandIn extends StandIn {
  readonly accountSid: string;
  /** Change it to revoke the old one. */
  authToken: string;
  smsUrl: string | undefined;
  /** The account's own numbers. A text sent to one is listed a second time as inbound, and posted to `smsUrl`. */
  readonly numbers = new Set<string>();
  /** The numbers that have texted STOP. */
  readonly optedOut = new Set<string>();
  /** The numbers that cannot take a text. */
  readonly landlines = new Set<string>();
  /** The account's settings. Change them at any time. */
  readonly settings: Settings = { retentionDays: Infinity };
  /** The sids that lists leave out, as Twilio's sometimes do for a new message. */
  readonly unlisted = new Set<string>();
  /** Called for each text that the API accepts. */
  onSend: ((message: Resource) => void) | undefined;
  readonly #wholeDays: boolean;
  /** Oldest first. A deleted resource leaves a hole, so that page tokens stay good. */
  readonly #lists: Record<Kind, (Resource | undefined)[]> = { Messages: [], Calls: [], Recordings: [] };
  readonly #places = new Map<string, { kind: Kind; at: number }>();
  readonly #callbacks = new Map<string, string>();

  private constructor(options: TwilioStandInOptions) {
    super();
    this.accountSid = options.accountSid ?? `AC${randomBytes(16).toString("hex")}`;
    this.authToken = options.authToken ?? randomBytes(16).toString("hex");
    this.smsUrl = options.smsUrl;
    this.#wholeDays = options.wholeDays ?? false;
  }

  static start(options: TwilioStandInOptions = {}): Promise<TwilioStandIn> {
    return new TwilioStandIn(options).listen(options.port);
  }

  /** The texts sent through the API, oldest first. */
  get sent(): Resource[] {
    return this.#lists.Messages.filter(
      (message): message is Resource => message?.direction === "outbound-api",
    );
  }

  /** Adds a resource without any webhook. Add them oldest first. */
  add(kind: Kind, fields: object = {}, createdAt: Date = new Date()): Resource {
    const resource = newResource(kind, this.accountSid, fields, createdAt);
    this.#places.set(resource.sid, { kind, at: this.#lists[kind].push(resource) - 1 });
    return resource;
  }

  get(sid: string): Resource | undefined {
    const place = this.#places.get(sid);
    return place && this.#lists[place.kind][place.at];
  }

  /** Someone texts your number. Resolves once the webhook, if there is a URL for it, has been answered. */
  async receive(text: InboundText): Promise<Resource> {
    const { from, to, body, numMedia = 0 } = text;
    if (text.machineMade)
      return this.add("Messages", { from, to, body, status: "failed", error_code: 30039 });
    const word = body.trim().toUpperCase();
    if (/^(STOP|STOPALL|UNSUBSCRIBE|CANCEL|END|QUIT|REVOKE|OPTOUT)$/.test(word)) this.optedOut.add(from);
    if (/^(START|YES|UNSTOP)$/.test(word)) this.optedOut.delete(from);
    const message = this.add("Messages", { from, to, body, num_media: String(numMedia) });
    const media = Array.from({ length: numMedia }, (_, at) => [
      [
        `MediaUrl${at}`,
        `${this.url}${message.uri.replace(".json", "")}/Media/ME${randomBytes(16).toString("hex")}`,
      ],
      [`MediaContentType${at}`, "image/jpeg"],
    ]);
    await this.#notify(this.smsUrl, message, {
      ...Object.fromEntries(media.flat()),
      SmsMessageSid: message.sid,
      FromCountry: "US",
      ToCountry: "US",
      Body: body,
      NumMedia: String(numMedia),
      NumSegments: "1",
      SmsStatus: "received",
      ...text.fields,
    });
    return message;
  }

  /** Changes a resource. A message's new status is posted to its StatusCallback. */
  async update(sid: string, fields: Record<string, unknown>): Promise<void> {
    const resource = this.get(sid);
    if (!resource) throw new Error(`The Twilio stand-in has no resource ${sid}.`);
    const now = rfc2822(new Date());
    Object.assign(resource, { date_updated: now }, fields);
    if (!fields.status) return;
    if (resource.date_sent === null && /sent|delivered|read/.test(resource.status)) resource.date_sent = now;
    await this.#notify(this.#callbacks.get(sid), resource, {
      MessageStatus: resource.status,
      SmsStatus: resource.status,
      ...(resource.error_code && { ErrorCode: String(resource.error_code) }),
    });
  }

  delete(sid: string): void {
    const place = this.#places.get(sid);
    if (place) this.#lists[place.kind][place.at] = undefined;
  }

  protected answer({ method, path, params, headers }: ApiRequest): ApiReply {
    const [, account, kind, sid] = (ROUTE.exec(path) ?? []) as [string?, string?, Kind?, string?];
    const credentials = Buffer.from(`${this.accountSid}:${this.authToken}`).toString("base64");
    if (headers.authorization !== `Basic ${credentials}`) return refusal(401, 20003, "Authenticate");
    const notFound = refusal(404, 20404, `The requested resource ${path} was not found`);
    if (!kind || account !== this.accountSid) return notFound;
    if (!sid && method === "GET") return this.#list(kind, path, params);
    if (!sid)
      return kind === "Messages" && method === "POST"
        ? this.#send(params)
        : refusal(405, 20004, "Method not allowed");

    const resource = this.#places.get(sid)?.kind === kind ? this.get(sid) : undefined;
    if (!resource || this.#agedOut(kind, resource)) return notFound;
    const inProgress = /^(accepted|queued|sending)$/.test(resource.status);
    if (method === "DELETE") {
      if (inProgress) return refusal(409, 20009, "Cannot delete this resource before it is complete");
      this.delete(sid);
      return { status: 204 };
    }
    if (method === "POST" && kind === "Messages" && params.get("Status") === "canceled") {
      if (resource.status !== "scheduled") return refusal(400, 30409, "This message cannot be canceled");
      Object.assign(resource, { status: "canceled", date_updated: rfc2822(new Date()) });
    } else if (method === "POST") {
      if (params.get("Body") !== "")
        return refusal(400, 20001, "Body must be an empty string to redact a message");
      Object.assign(resource, { body: "", date_updated: rfc2822(new Date()) });
    }
    return { status: 200, body: this.#shown(kind, resource) };
  }

  #agedOut(kind: Kind, { date_created }: Resource): boolean {
    return (
      kind === "Messages" && Date.now() - Date.parse(date_created) > this.settings.retentionDays * 86_400_000
    );
  }

  #shown(kind: Kind, resource: Resource): Resource {
    const shown = { ...resource };
    if (kind !== "Messages") return shown;
    const other = resource.direction === "inbound" ? "from" : "to";
    if (this.settings.redactBodies) shown.body = "";
    if (this.settings.redactNumbers) shown[other] = resource[other]?.replace(/\d{4}$/, "XXXX") ?? null;
    return shown;
  }

  #list(kind: Kind, path: string, params: URLSearchParams): ApiReply {
    const size = Number(params.get("PageSize") ?? 50);
    if (!(size >= 1 && size <= 1000)) return refusal(400, 20007, "Page size too large");
    const page = Number(params.get("Page") ?? 0);
    const matches = filterOf(kind, params, this.#wholeDays);
    const all = this.#lists[kind];
    const found: Resource[] = [];
    let at = Number(params.get("PageToken")?.slice(2) ?? all.length - 1);
    for (; at >= 0; at--) {
      const resource = all[at];
      if (!resource || this.unlisted.has(resource.sid) || this.#agedOut(kind, resource)) continue;
      const shown = this.#shown(kind, resource);
      if (!matches(shown)) continue;
      if (found.length === size) break;
      found.push(shown);
    }
    const uri = (number: number, token?: string): string => {
      const query = new URLSearchParams(params);
      query.set("Page", String(number));
      if (token) query.set("PageToken", token);
      else query.delete("PageToken");
      return `${path}?${query}`;
    };
    return {
      status: 200,
      body: {
        [kind.toLowerCase()]: found,
        page,
        page_size: size,
        start: page * size,
        end: page * size + Math.max(0, found.length - 1),
        uri: uri(page, params.get("PageToken") ?? undefined),
        first_page_uri: uri(0),
        previous_page_uri: null,
        next_page_uri: at >= 0 ? uri(page + 1, `PA${at}`) : null,
      },
    };
  }

  #send(params: URLSearchParams): ApiReply {
    const fault = faultOf(params, this);
    if (fault) return refusal(400, ...fault);

    const to = normalised(params.get("To") ?? "");
    const [from, service, template] = ["From", "MessagingServiceSid", "ContentSid"].map((name) =>
      params.get(name),
    );
    let body = template ? `The text of template ${template}` : (params.get("Body") ?? "").trim();
    if (this.settings.smartEncoding || params.get("SmartEncoded") === "true") body = smartEncoded(body);
    if (this.settings.trial) body = `Sent from your Twilio trial account - ${body}`;
    const status = params.has("SendAt") ? "scheduled" : service ? "accepted" : "queued";
    const fields = {
      to,
      from,
      body,
      status,
      num_media: String(params.getAll("MediaUrl").length),
      direction: "outbound-api",
      date_sent: null,
      messaging_service_sid: service,
    };
    const message = this.add("Messages", fields);
    const callback = params.get("StatusCallback");
    if (callback) this.#callbacks.set(message.sid, callback);
    const accepted = { ...message };
    this.onSend?.(accepted);
    if (from && this.numbers.has(to)) {
      void this.update(message.sid, { status: "delivered" });
      void this.receive({ from, to, body });
    }
    return { status: 201, body: accepted };
  }

  async #notify(url: string | undefined, message: Resource, extra: Record<string, string>): Promise<void> {
    if (!url) return;
    const { sid, from, to } = message;
    const common = {
      MessageSid: sid,
      SmsSid: sid,
      AccountSid: this.accountSid,
      From: from ?? "",
      To: to,
      ApiVersion: "2010-04-01",
    };
    const form = new URLSearchParams({ ...common, ...extra });
    form.sort();
    const { sharedKeySecret } = this.settings;
    const signature = createHmac(sharedKeySecret ? "sha256" : "sha1", sharedKeySecret ?? this.authToken)
      .update(requested(url) + [...form].flat().join(""))
      .digest("base64");
    await this.post(
      url,
      {
        "content-type": "application/x-www-form-urlencoded",
        "x-twilio-signature": signature,
        ...(sharedKeySecret && {
          "x-twilio-webhooks-signature-settings": "key=webhooks_sharedkey_0,algorithm=HMAC_SHA256",
        }),
      },
      `${form}`,
    );
  }
}
