import { RowcallError } from "../common/errors.ts";

/** A URL's parameters. `URL` would refuse some that pg takes, such as one with a user and no host. */
export const parametersOf = (url: string): URLSearchParams => new URLSearchParams(/\?([^#]*)/.exec(url)?.[1]);

/** Whether only Prisma's own client can connect with it. */
export const isPrismaUrl = (url: string): boolean => /^prisma(\+postgres)?:/i.test(url);

function refuse(name: string, problem: string): never {
  throw new RowcallError("invalid_url", `${name} ${problem}`);
}

/** Rejects a URL that was written for another driver, and that pg cannot connect with. */
export function checkScheme(url: string, name: string): void {
  if (isPrismaUrl(url)) {
    refuse(
      name,
      "is one for Prisma's own protocol, and Rowcall connects to Postgres itself. Give the database's direct postgres:// URL as databaseUrl in the config.",
    );
  }
  if (/^jdbc:/i.test(url)) {
    refuse(name, 'is one for JDBC. Take "jdbc:" off its start: postgres://user:password@host:5432/database.');
  }
}

function checkTls(url: string, name: string): void {
  const parameters = parametersOf(url);
  if (parameters.get("sslrootcert") === "system") {
    refuse(
      name,
      "has sslrootcert=system, which pg takes for a file's name. Take it out: sslmode=verify-full checks against the authorities that Node trusts.",
    );
  }
  // pg takes any other word for an object of TLS options, and throws where nothing can catch it.
  const ssl = parameters.get("ssl");
  const isReplaced = ["sslmode", "sslcert", "sslkey", "sslrootcert"].some((other) => parameters.get(other));
  if (ssl && !isReplaced && !["true", "1", "0", "no-verify"].includes(ssl)) {
    refuse(
      name,
      "has a value for ssl= that pg does not know. Write sslmode=verify-full, sslmode=no-verify or sslmode=disable in its place.",
    );
  }
}

/** Rejects a URL that pg would misread, without showing it. */
export function checkUrl(url: string, name: string): void {
  if (/^(\/|socket:)/.test(url)) return;
  checkScheme(url, name);
  checkTls(url, name);
  if (!/^postgres(ql)?:\/\//i.test(url))
    refuse(name, "must look like postgres://user:password@host:5432/database.");
  const parsable = url.replace("@/", "@localhost/");
  if (!URL.canParse(parsable) || /@/.test(new URL(parsable).pathname + new URL(parsable).hash)) {
    refuse(
      name,
      "is not a valid URL. Check its port, and percent-encode characters such as @, # and / in the password.",
    );
  }
}
