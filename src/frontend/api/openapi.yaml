openapi: 3.1.0
info:
  title: Terrace
  version: "1"
  summary: A tiered object cache
  description: |
    A key is the rest of the path, percent-decoded once: 1 to 4096 bytes of any value.
    Object routes also answer WebDAV's PROPFIND and MKCOL, which OpenAPI cannot describe.
    The routes that only other servers use are left out.
    A token is needed only once the config has one.
  license: { name: MIT, identifier: MIT }
servers: [{ url: / }]
security: [{}, { bearer: [] }, { basic: [] }]
tags: [{ name: objects }, { name: operating }, { name: cluster }, { name: turborepo }, { name: nx }, { name: bazel }, { name: till }]

paths:
  /v1/objects/{key}:
    parameters:
      - $ref: "#/components/parameters/Key"
      - $ref: "#/components/parameters/Providers"
      - { name: If-Match, in: header, schema: { type: string } }
      - { name: If-None-Match, in: header, schema: { type: string }, description: "On a PUT, `*` stores only if the key is absent." }
      - { name: If-Unmodified-Since, in: header, schema: { type: string } }
    get:
      tags: [objects]
      operationId: getObject
      summary: Fetch an object
      parameters:
        - { name: Range, in: header, schema: { type: string }, example: bytes=0-99 }
        - { name: If-Range, in: header, schema: { type: string } }
        - { name: If-Modified-Since, in: header, schema: { type: string } }
      responses:
        "200": { $ref: "#/components/responses/Object" }
        "206": { $ref: "#/components/responses/Object" }
        "304": { description: The client's copy is current. }
        "404": { $ref: "#/components/responses/Miss" }
        4XX: { $ref: "#/components/responses/Refused" }
        5XX: { $ref: "#/components/responses/Failed" }
    head:
      tags: [objects]
      operationId: headObject
      summary: Fetch an object's headers
      responses:
        "200": { $ref: "#/components/responses/Object" }
        "304": { description: The client's copy is current. }
        4XX: { description: "404 for a miss, or a refusal." }
        5XX: { description: A tier or an origin failed. }
    put:
      tags: [objects]
      operationId: putObject
      summary: Store or replace an object
      parameters:
        - { name: X-Terrace-TTL, in: header, schema: { $ref: "#/components/schemas/Ttl" } }
        - $ref: "#/components/parameters/Sync"
        - name: X-Terrace-Meta
          in: header
          description: Returned with the object, as are Content-Type and Content-Encoding.
          schema: { type: string, maxLength: 4096, pattern: "^[ -~]*$" }
        - name: X-Terrace-Volatile
          in: header
          description: Keep it in memory tiers only.
          schema: { $ref: "#/components/schemas/Flag" }
      requestBody: { $ref: "#/components/requestBodies/Bytes" }
      responses:
        "201":
          description: It is stored.
          headers: { ETag: { schema: { type: string } } }
        4XX: { $ref: "#/components/responses/Refused" }
        5XX: { $ref: "#/components/responses/Failed" }
    patch:
      tags: [objects]
      operationId: retimeObject
      summary: Give every copy a new expiry
      parameters:
        - { name: X-Terrace-TTL, in: header, required: true, schema: { $ref: "#/components/schemas/Ttl" } }
        - $ref: "#/components/parameters/Sync"
      responses:
        "204": { description: Every copy has it. }
        "404": { $ref: "#/components/responses/Miss" }
        4XX: { $ref: "#/components/responses/Refused" }
        5XX: { $ref: "#/components/responses/Failed" }
    delete:
      tags: [objects]
      operationId: deleteObject
      summary: Remove an object from every tier
      parameters: [{ $ref: "#/components/parameters/Sync" }]
      responses:
        "204": { description: "It is gone, or was not there." }
        4XX: { $ref: "#/components/responses/Refused" }
        5XX: { $ref: "#/components/responses/Failed" }

  /v1/objects:
    get:
      tags: [objects]
      operationId: listObjects
      summary: List objects, in no order
      parameters:
        - { name: prefix, in: query, schema: { type: string } }
        - { name: limit, in: query, schema: { type: integer, minimum: 1, default: 1000 }, description: "A page has at most 10,000." }
        - { name: cursor, in: query, schema: { type: string }, description: That of the page before. }
        - $ref: "#/components/parameters/Providers"
      responses:
        "200":
          description: A page, which may be short or empty before the end.
          content: { application/json: { schema: { $ref: "#/components/schemas/Listing" } } }
        4XX: { $ref: "#/components/responses/Refused" }
        5XX: { $ref: "#/components/responses/Failed" }
    delete:
      tags: [objects]
      operationId: purge
      summary: Remove every object under a prefix that the access rules let the caller delete
      description: Any other parameter is refused. A dry run takes the `cursor` of its page before.
      parameters:
        - { name: prefix, in: query, schema: { type: string, maxLength: 4096 } }
        - { name: all, in: query, schema: { $ref: "#/components/schemas/Flag" }, description: "Needed, with the admin permission, if the prefix is empty." }
        - { name: dry_run, in: query, schema: { $ref: "#/components/schemas/Flag" }, description: "List the objects, and remove nothing." }
        - { name: cursor, in: query, schema: { type: string } }
      responses:
        "200":
          description: A page of a dry run.
          content: { application/json: { schema: { $ref: "#/components/schemas/Listing" } } }
        "204": { description: No earlier object under the prefix is served from now on. }
        4XX: { $ref: "#/components/responses/Refused" }
        5XX: { $ref: "#/components/responses/Failed" }

  /v1/url/{key}:
    get:
      tags: [objects]
      operationId: locateObject
      summary: Give a URL for an object, signed where a tier can sign
      parameters: [{ $ref: "#/components/parameters/Key" }, { $ref: "#/components/parameters/Providers" }]
      responses:
        "200": { $ref: "#/components/responses/Text" }
        "404": { $ref: "#/components/responses/Miss" }
        4XX: { $ref: "#/components/responses/Refused" }
        5XX: { $ref: "#/components/responses/Failed" }

  /v1/explain/{key}:
    get:
      tags: [operating]
      operationId: explain
      summary: Give the plan for a read, changing nothing
      parameters:
        - $ref: "#/components/parameters/Key"
        - $ref: "#/components/parameters/Providers"
        - { name: probe, in: query, schema: { $ref: "#/components/schemas/Flag" }, description: Ask remote stores whether they have the key. }
      responses:
        "200":
          description: The plan.
          content: { application/json: { schema: { $ref: "#/components/schemas/Plan" } } }
        4XX: { $ref: "#/components/responses/Refused" }
        5XX: { $ref: "#/components/responses/Failed" }

  /v1/admin/evict/{key}:
    post:
      tags: [operating]
      operationId: evict
      summary: Evict as if for space, so that the object may be demoted
      parameters:
        - $ref: "#/components/parameters/Key"
        - { name: provider, in: query, schema: { type: string }, example: ram, description: "By default, the best that has it." }
      responses:
        "204": { description: "It is evicted, or was not there." }
        4XX: { $ref: "#/components/responses/Refused" }
        5XX: { $ref: "#/components/responses/Failed" }

  /v1/admin/copy:
    post:
      tags: [operating]
      operationId: startCopy
      summary: Start copying from one provider to another
      parameters:
        - { name: from, in: query, required: true, schema: { type: string }, example: disk }
        - { name: to, in: query, required: true, schema: { type: string }, example: ram }
        - { name: prefix, in: query, schema: { type: string } }
      responses:
        "202": { $ref: "#/components/responses/CopyJob" }
        4XX: { $ref: "#/components/responses/Refused" }
        5XX: { $ref: "#/components/responses/Failed" }
    get:
      tags: [operating]
      operationId: getCopy
      summary: Give the latest copy's progress
      responses:
        "200": { $ref: "#/components/responses/CopyJob" }
        4XX: { $ref: "#/components/responses/Refused" }

  /v1/admin/warm:
    post:
      tags: [operating]
      operationId: startWarm
      summary: Start reading a prefix, or a list of keys, into the tiers
      parameters:
        - { name: prefix, in: query, schema: { type: string } }
        - { name: from, in: query, schema: { type: string }, example: disk, description: "The provider to list. By default the prefix's bucket origin, or else every provider." }
        - { name: tier, in: query, schema: { type: string }, example: ram, description: "By default, the local tiers that the policy picks." }
        - { name: parallel, in: query, schema: { type: integer, minimum: 1, maximum: 256, default: 16 } }
        - { name: rate, in: query, schema: { type: integer, minimum: 1 }, description: The most objects a second. }
        - { name: bandwidth, in: query, schema: { type: integer, minimum: 1 }, description: "The most bytes a second, on average." }
      requestBody:
        description: In place of `prefix` and `from`, a percent-encoded key on each line.
        content: { text/plain: { schema: { type: string } } }
      responses:
        "202": { $ref: "#/components/responses/WarmJob" }
        4XX: { $ref: "#/components/responses/Refused" }
        5XX: { $ref: "#/components/responses/Failed" }
    get:
      tags: [operating]
      operationId: getWarm
      summary: Give the latest job's progress
      responses:
        "200": { $ref: "#/components/responses/WarmJob" }
        4XX: { $ref: "#/components/responses/Refused" }
    delete:
      tags: [operating]
      operationId: cancelWarm
      summary: End the running job
      responses:
        "200": { $ref: "#/components/responses/WarmJob" }
        4XX: { $ref: "#/components/responses/Refused" }

  /v1/admin/trust:
    post:
      tags: [operating]
      operationId: trust
      summary: Serve again what is hidden in a provider
      description: After it missed a run, or its journal filled. Whatever changed meanwhile is then served stale.
      parameters:
        - { name: provider, in: query, required: true, schema: { type: string } }
      responses:
        "204": { description: Nothing in it is hidden. }
        4XX: { $ref: "#/components/responses/Refused" }
        5XX: { $ref: "#/components/responses/Failed" }

  /v1/admin/drain:
    post:
      tags: [operating]
      operationId: drain
      summary: Wait for queued copies and writes
      responses:
        "204": { description: They are done. }
        4XX: { $ref: "#/components/responses/Refused" }
        5XX: { $ref: "#/components/responses/Failed" }

  /v1/admin/reload:
    post:
      tags: [operating]
      operationId: reload
      summary: Read the config again
      responses:
        "200":
          description: It is in force, but for what the notices name.
          content:
            application/json:
              schema: { type: object, required: [notices], properties: { notices: { $ref: "#/components/schemas/Texts" } } }
        4XX: { $ref: "#/components/responses/Refused" }

  /v1/admin/migration:
    get:
      tags: [cluster]
      operationId: getMigration
      summary: Give the running migration, or the last one
      responses:
        "200": { $ref: "#/components/responses/Migration" }
        4XX: { $ref: "#/components/responses/Refused" }

  /v1/admin/migration/begin:
    post:
      tags: [cluster]
      operationId: beginMigration
      summary: Move the cluster to a new list of nodes
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [nodes]
              additionalProperties: false
              properties: { nodes: { $ref: "#/components/schemas/Nodes" } }
      responses:
        "200": { $ref: "#/components/responses/Migration" }
        4XX: { $ref: "#/components/responses/Refused" }
        5XX: { $ref: "#/components/responses/Failed" }

  /v1/admin/migration/abort:
    post:
      tags: [cluster]
      operationId: abortMigration
      summary: Move back to the old list
      responses:
        "200": { $ref: "#/components/responses/Migration" }
        4XX: { $ref: "#/components/responses/Refused" }
        5XX: { $ref: "#/components/responses/Failed" }

  /v1/admin/migration/end:
    post:
      tags: [cluster]
      operationId: endMigration
      summary: Give up the nodes that do not answer, and finish
      responses:
        "200": { $ref: "#/components/responses/Migration" }
        4XX: { $ref: "#/components/responses/Refused" }
        5XX: { $ref: "#/components/responses/Failed" }

  /v1/stats:
    get:
      tags: [operating]
      operationId: getStats
      summary: Give the figures since the start
      responses:
        "200":
          description: The figures.
          content: { application/json: { schema: { $ref: "#/components/schemas/Stats" } } }
        4XX: { $ref: "#/components/responses/Refused" }

  /v1/history:
    get:
      tags: [operating]
      operationId: getHistory
      summary: Give samples of the figures, oldest first
      parameters:
        - { name: span, in: query, schema: { enum: [5m, 1h, 24h], default: 5m }, description: "Samples are 1, 15 or 300 seconds apart." }
        - { name: after, in: query, schema: { type: integer, minimum: 0, maximum: 18446744073709551615 }, description: Only those with a later time. }
      responses:
        "200":
          description: The samples.
          content:
            application/json:
              schema:
                type: object
                required: [samples]
                properties: { samples: { type: array, items: { $ref: "#/components/schemas/Sample" } } }
        4XX: { $ref: "#/components/responses/Refused" }

  /v1/openapi.yaml:
    get:
      tags: [operating]
      operationId: getOpenApi
      summary: Give this document
      responses:
        "200": { description: This document., content: { application/yaml: {} } }
        4XX: { $ref: "#/components/responses/Refused" }

  /metrics:
    get:
      tags: [operating]
      operationId: scrape
      summary: Give the metrics, for Prometheus
      responses:
        "200": { $ref: "#/components/responses/Text" }
        4XX: { $ref: "#/components/responses/Refused" }

  /healthz:
    get:
      tags: [operating]
      operationId: isAlive
      summary: Answer while the process serves
      security: []
      responses:
        "200": { $ref: "#/components/responses/Text" }

  /readyz:
    get:
      tags: [operating]
      operationId: isReady
      summary: Answer 200 unless every tier is down
      security: []
      responses:
        "200": { $ref: "#/components/responses/Text" }
        "503": { $ref: "#/components/responses/Failed" }

  /v8/artifacts/{hash}:
    parameters:
      - { name: hash, in: path, required: true, schema: { $ref: "#/components/schemas/Hash" } }
      - $ref: "#/components/parameters/TeamId"
      - $ref: "#/components/parameters/Slug"
    get:
      tags: [turborepo]
      operationId: getArtifact
      summary: Fetch the object turbo/TEAM/HASH, with the x-artifact headers that it was stored with
      responses:
        "200": { description: The artifact., content: { application/octet-stream: {} } }
        4XX: { $ref: "#/components/responses/Refused" }
        5XX: { $ref: "#/components/responses/Failed" }
    head:
      tags: [turborepo]
      operationId: headArtifact
      summary: Look for an artifact
      responses:
        "200": { description: It is there. }
        4XX: { description: "404 for a miss, or a refusal." }
        5XX: { description: A tier failed. }
    put:
      tags: [turborepo]
      operationId: putArtifact
      summary: Store an artifact
      parameters:
        - { name: x-artifact-duration, in: header, schema: { $ref: "#/components/schemas/Label" } }
        - { name: x-artifact-tag, in: header, schema: { $ref: "#/components/schemas/Label" } }
      requestBody: { $ref: "#/components/requestBodies/Bytes" }
      responses:
        "201": { description: It is stored. }
        4XX: { $ref: "#/components/responses/Refused" }
        5XX: { $ref: "#/components/responses/Failed" }

  /v8/artifacts:
    post:
      tags: [turborepo]
      operationId: queryArtifacts
      summary: Look for many artifacts
      parameters: [{ $ref: "#/components/parameters/TeamId" }, { $ref: "#/components/parameters/Slug" }]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [hashes]
              properties: { hashes: { type: array, items: { $ref: "#/components/schemas/Hash" } } }
      responses:
        "200":
          description: Each hash's artifact, or null.
          content:
            application/json:
              schema:
                type: object
                additionalProperties:
                  type: [object, "null"]
                  required: [size, taskDurationMs]
                  properties: { size: { type: integer }, taskDurationMs: { type: integer }, tag: { type: [string, "null"] } }
        4XX: { $ref: "#/components/responses/Refused" }
        5XX: { $ref: "#/components/responses/Failed" }

  /v8/artifacts/status:
    get:
      tags: [turborepo]
      operationId: getArtifactStatus
      summary: Say that caching is on
      responses:
        "200":
          description: It is.
          content: { application/json: { schema: { const: { status: enabled } } } }
        4XX: { $ref: "#/components/responses/Refused" }

  /v8/artifacts/events:
    post:
      tags: [turborepo]
      operationId: postArtifactEvents
      summary: Take a client's usage events, and discard them
      responses:
        "200": { description: They are discarded. }
        4XX: { $ref: "#/components/responses/Refused" }

  /v1/cache/{hash}:
    parameters: [{ name: hash, in: path, required: true, schema: { type: string, pattern: "^[0-9A-Za-z_-]+$", maxLength: 4093 } }]
    get:
      tags: [nx]
      operationId: getTask
      summary: Fetch the object nx/HASH. A failure is a 404
      responses:
        "200": { description: The artifact., content: { application/octet-stream: {} } }
        "401": { description: No valid token., content: { text/plain: {} } }
        4XX: { $ref: "#/components/responses/Refused" }
    head:
      tags: [nx]
      operationId: headTask
      summary: Look for an artifact
      responses:
        "200": { description: It is there. }
        4XX: { description: "404 for a miss, or a refusal." }
    put:
      tags: [nx]
      operationId: putTask
      summary: Store an artifact, unless the hash has one (409). Any other failure is a 403
      requestBody: { $ref: "#/components/requestBodies/Bytes" }
      responses:
        "200": { description: It is stored. }
        "401": { description: No valid token., content: { text/plain: {} } }
        4XX: { $ref: "#/components/responses/Refused" }

  /v1/bazel/ac/{hash}:
    parameters: [{ $ref: "#/components/parameters/BazelHash" }]
    get:
      tags: [bazel]
      operationId: getActionResult
      summary: Fetch the object bazel/ac/HASH, if every output that it names is there
      responses:
        "200": { description: Its bytes., content: { application/octet-stream: {} } }
        4XX: { $ref: "#/components/responses/Refused" }
        5XX: { $ref: "#/components/responses/Failed" }
    head:
      tags: [bazel]
      operationId: headActionResult
      summary: Say whether a GET would succeed
      responses:
        "200": { description: It would. }
        4XX: { description: "404 for a miss, or a refusal." }
        5XX: { description: A tier failed. }
    put:
      tags: [bazel]
      operationId: putActionResult
      summary: Store an action result
      requestBody: { $ref: "#/components/requestBodies/Bytes" }
      responses:
        "201": { description: It is stored. }
        4XX: { $ref: "#/components/responses/Refused" }
        5XX: { $ref: "#/components/responses/Failed" }

  /v1/bazel/cas/{hash}:
    parameters: [{ $ref: "#/components/parameters/BazelHash" }]
    get:
      tags: [bazel]
      operationId: getBlob
      summary: Fetch the object bazel/cas/HASH
      responses:
        "200": { description: Its bytes., content: { application/octet-stream: {} } }
        4XX: { $ref: "#/components/responses/Refused" }
        5XX: { $ref: "#/components/responses/Failed" }
    head:
      tags: [bazel]
      operationId: headBlob
      summary: Say whether a GET would succeed
      responses:
        "200": { description: It would. }
        4XX: { description: "404 for a miss, or a refusal." }
        5XX: { description: A tier failed. }
    put:
      tags: [bazel]
      operationId: putBlob
      summary: Store a blob, if it has this hash
      requestBody: { $ref: "#/components/requestBodies/Bytes" }
      responses:
        "201": { description: It is stored. }
        4XX: { $ref: "#/components/responses/Refused" }
        5XX: { $ref: "#/components/responses/Failed" }

  /api/v1/object/{id}:
    parameters: [{ $ref: "#/components/parameters/TillId" }, { $ref: "#/components/parameters/TillProviders" }]
    get:
      tags: [till]
      operationId: tillGet
      summary: Fetch an object, and perhaps renew it
      description: "`/api/v1/{id}` does the same."
      parameters: [{ name: X-Till-Lifespan, in: header, schema: { $ref: "#/components/schemas/Lifespan" } }]
      responses:
        "200":
          description: The object.
          headers: { X-Till-Metadata: { schema: { type: string } } }
          content: { application/octet-stream: {} }
        4XX: { $ref: "#/components/responses/TillError" }
        5XX: { $ref: "#/components/responses/TillError" }
    post:
      tags: [till]
      operationId: tillPost
      summary: Store an object, unless it exists
      parameters:
        - { name: X-Till-Lifespan, in: header, required: true, schema: { $ref: "#/components/schemas/Lifespan" } }
        - { name: X-Till-Metadata, in: header, schema: { type: string, maxLength: 4096, pattern: "^[ -~]*$" } }
        - $ref: "#/components/parameters/TillSynchronized"
      requestBody: { $ref: "#/components/requestBodies/Bytes" }
      responses:
        "200": { description: "It exists, and only its lifespan changed." }
        "201": { description: Every chosen tier has it. }
        "202": { description: Some tier has it. }
        4XX: { $ref: "#/components/responses/TillError" }
        5XX: { $ref: "#/components/responses/TillError" }
    put:
      tags: [till]
      operationId: tillPut
      summary: Give an object a new lifespan
      parameters:
        - { name: X-Till-Lifespan, in: header, required: true, schema: { $ref: "#/components/schemas/Lifespan" } }
        - $ref: "#/components/parameters/TillSynchronized"
      responses:
        "200": { description: Every tier took it. }
        "202": { description: Some tier took it. }
        4XX: { $ref: "#/components/responses/TillError" }
        5XX: { $ref: "#/components/responses/TillError" }

  /api/v1/object/{id}/url:
    get:
      tags: [till]
      operationId: tillUrl
      summary: Give a URL for an object
      parameters: [{ $ref: "#/components/parameters/TillId" }, { $ref: "#/components/parameters/TillProviders" }]
      responses:
        "200": { $ref: "#/components/responses/Text" }
        4XX: { $ref: "#/components/responses/TillError" }
        5XX: { $ref: "#/components/responses/TillError" }

  /api/v1/stats:
    get:
      tags: [till]
      operationId: tillStats
      summary: Describe this server, its peers and its providers
      responses:
        "200":
          description: The description.
          content:
            application/json: { schema: { type: object, required: [identifier, server, servers, providers, config] } }
        4XX: { $ref: "#/components/responses/TillError" }

components:
  securitySchemes:
    bearer: { type: http, scheme: bearer }
    basic: { type: http, scheme: basic, description: The password is the token. }

  parameters:
    Key: { name: key, in: path, required: true, schema: { type: string, minLength: 1, maxLength: 4096 }, example: greeting }
    Providers:
      name: X-Terrace-Providers
      in: header
      description: Providers' names, joined by commas. The others are NO_SALE for this request.
      schema: { type: string }
      example: ram,disk
    Sync:
      name: X-Terrace-Sync
      in: header
      description: Wait for every chosen tier and for fsync, or fail.
      schema: { type: string, pattern: "^[aA][lL][lL]$" }
      example: all
    TillId: { name: id, in: path, required: true, schema: { type: string, pattern: "^[A-Za-z0-9_.-]+$", maxLength: 4096 }, example: greeting }
    TillProviders: { name: X-Till-Providers, in: header, schema: { type: string }, description: "Providers' names or types, joined by commas." }
    TillSynchronized: { name: X-Till-Synchronized, in: header, schema: { type: string, pattern: "^[01]?$" }, description: "1 waits for every tier, and for fsync." }
    BazelHash: { name: hash, in: path, required: true, schema: { type: string, pattern: "^([0-9a-f]{40}|[0-9a-f]{64}|[0-9a-f]{96}|[0-9a-f]{128})$" } }
    TeamId: { name: teamId, in: query, schema: { type: string } }
    Slug: { name: slug, in: query, schema: { type: string }, description: "The team, if there is no teamId." }

  requestBodies:
    Bytes:
      content: { application/octet-stream: { schema: { type: string, format: binary } } }

  responses:
    Object:
      description: The object, or the range that was asked for.
      headers:
        Age: { schema: { type: string }, description: The seconds since the object's origin sent or confirmed it. }
        X-Terrace-Tier: { required: true, schema: { type: string }, description: "The tier that served, or `origin`." }
        X-Terrace-TTL: { schema: { type: integer }, description: "The seconds left, if it expires." }
        X-Terrace-Meta: { schema: { type: string } }
        ETag: { schema: { type: string } }
        Last-Modified: { schema: { type: string } }
      content: { "*/*": {} }
    Text:
      description: Plain text.
      content: { text/plain: {} }
    CopyJob:
      description: The job.
      content: { application/json: { schema: { $ref: "#/components/schemas/CopyJob" } } }
    WarmJob:
      description: The job.
      content:
        application/json:
          schema:
            type: object
            required: [id, state, expected, loaded, bytes, skipped, missing, failed, error]
            properties:
              id: { $ref: "#/components/schemas/Count" }
              state: { enum: [running, done, failed] }
              expected: { $ref: "#/components/schemas/CountIfKnown" }
              loaded: { $ref: "#/components/schemas/Count" }
              bytes: { $ref: "#/components/schemas/Count" }
              skipped: { $ref: "#/components/schemas/Count" }
              missing: { $ref: "#/components/schemas/Count" }
              failed: { $ref: "#/components/schemas/Count" }
              error: { type: [string, "null"], description: The latest failure. }
    Migration:
      description: The migration.
      content: { application/json: { schema: { $ref: "#/components/schemas/Migration" } } }
    Miss:
      description: No tier has it.
      headers:
        X-Terrace-Degraded: { schema: { type: string }, description: The providers that could not be asked. }
      content: { application/problem+json: { schema: { $ref: "#/components/schemas/Problem" } } }
    Refused:
      description: |
        400 a bad request; 401 no valid token; 403 not allowed; 404 not there; 409 not in this state;
        412 a condition fails; 413 too large; 416 a range outside the object.
      content: { application/problem+json: { schema: { $ref: "#/components/schemas/Problem" } } }
    TillError:
      description: The reason as Till gives it, or as a problem where Till has no form for it.
      content:
        text/plain: {}
        application/problem+json: { schema: { $ref: "#/components/schemas/Problem" } }
    Failed:
      description: 502 or 504 a tier or origin failed; 503 not done, so try again; 507 no room.
      content: { application/problem+json: { schema: { $ref: "#/components/schemas/Problem" } } }

  schemas:
    Count: { type: integer, minimum: 0 }
    CountIfKnown: { type: [integer, "null"], minimum: 0 }
    Ratio: { type: [number, "null"], minimum: 0, maximum: 1 }
    Seconds: { type: [number, "null"], minimum: 0 }
    Texts: { type: array, items: { type: string } }
    Flag: { type: string, pattern: "^([01]|[tT][rR][uU][eE]|[fF][aA][lL][sS][eE])?$", examples: ["1"] }
    Label: { type: string, maxLength: 1024, pattern: "^[ -~]*$" }
    Hash: { type: string, pattern: "^[0-9A-Za-z]+$" }
    Ttl:
      type: string
      description: Seconds above zero, a duration, `never` or `default`.
      examples: ["90", 1h 30m, never]
    Lifespan: { type: string, description: "Seconds, or `default`.", examples: ["60", default] }
    Problem:
      type: object
      required: [title, status, detail]
      properties:
        title: { type: string }
        status: { type: integer }
        detail: { type: string, description: The cause. }
    Listing:
      type: object
      required: [objects, cursor]
      properties:
        cursor: { type: [string, "null"], description: Null on the last page. }
        objects:
          type: array
          items:
            type: object
            required: [key, path, size]
            properties:
              key: { type: string, description: "The key as text, with invalid UTF-8 replaced." }
              path: { type: string, description: "The key's exact bytes, percent-encoded." }
              size: { $ref: "#/components/schemas/Count" }
    Plan:
      type: object
      required: [policy, order, tiers, notes]
      properties:
        policy: { type: string }
        order: { $ref: "#/components/schemas/Texts" }
        notes: { $ref: "#/components/schemas/Texts" }
        origin:
          type: object
          description: The key's origin, if it has one, and what the tiers hold of its object.
          required: [name, state]
          properties:
            name: { type: string }
            state: { enum: [absent, fresh, stale, missing, stored] }
            fresh_seconds: { type: [integer, "null"], description: Null if it never goes stale. }
            age_seconds: { type: [integer, "null"] }
            size: { type: [integer, "null"] }
            block_size: { type: [integer, "null"] }
            blocks: { type: [integer, "null"] }
            blocks_held: { type: [integer, "null"] }
        moving_from: { type: string, description: "During a migration, the node that may still hold the key." }
        tiers:
          type: array
          items:
            type: object
            required: [name, quality, provider, verdict, present]
            properties:
              name: { type: string }
              quality: { $ref: "#/components/schemas/CountIfKnown" }
              provider: { type: string }
              verdict: { enum: [READ, WRITE, RW, NO_SALE] }
              present: { type: [boolean, "null"], description: "Null where only I/O could tell, or the store does not answer." }
    CopyJob:
      type: object
      required: [state, from, to, prefix, copied, bytes, skipped, failed]
      properties:
        state: { enum: [running, done, failed] }
        from: { type: string }
        to: { type: string }
        prefix: { type: string }
        expected: { $ref: "#/components/schemas/CountIfKnown" }
        copied: { $ref: "#/components/schemas/Count" }
        bytes: { $ref: "#/components/schemas/Count" }
        skipped: { $ref: "#/components/schemas/Count" }
        failed: { $ref: "#/components/schemas/Count" }
        error: { type: [string, "null"] }
    Stats:
      type: object
      required: [version, uptime_seconds, policy, notes, hits, misses, hit_ratio, writes, deletes, spool_bytes, tiers, copies]
      properties:
        version: { type: string }
        uptime_seconds: { $ref: "#/components/schemas/Count" }
        policy: { type: string }
        notes: { $ref: "#/components/schemas/Texts" }
        hits: { $ref: "#/components/schemas/Count" }
        misses: { $ref: "#/components/schemas/Count" }
        hit_ratio: { $ref: "#/components/schemas/Ratio" }
        writes: { $ref: "#/components/schemas/Count" }
        deletes: { $ref: "#/components/schemas/Count" }
        spool_bytes: { $ref: "#/components/schemas/Count" }
        origins:
          type: object
          description: The traffic of origins' objects, if the config has an origin.
          required: [served_bytes, fetched_bytes, requests]
          properties:
            served_bytes: { $ref: "#/components/schemas/Count" }
            fetched_bytes: { $ref: "#/components/schemas/Count" }
            requests: { $ref: "#/components/schemas/Count" }
        tiers: { type: array, items: { $ref: "#/components/schemas/Tier" } }
        copies: { type: array, items: { $ref: "#/components/schemas/Copies" } }
        cluster: { $ref: "#/components/schemas/Cluster" }
        s3:
          type: object
          description: Only with the S3 endpoint. What was spared is what its hits served.
          properties:
            requests: { $ref: "#/components/schemas/Count" }
            spared_requests: { $ref: "#/components/schemas/Count" }
            sent_bytes: { $ref: "#/components/schemas/Count" }
            spared_bytes: { $ref: "#/components/schemas/Count" }
            writes_in_doubt: { $ref: "#/components/schemas/Count" }
            operations:
              type: object
              description: Requests by operation, and then by result.
              additionalProperties: { type: object, additionalProperties: { $ref: "#/components/schemas/Count" } }
        shadows: { type: array, items: { $ref: "#/components/schemas/Shadow" } }
        restart_needed: { $ref: "#/components/schemas/Texts" }
    Shadow:
      type: object
      description: A policy's score on live traffic. The row that is `live` scores the policy in force alike.
      required: [name, policy, live, requests, sample_rate, hit_ratio, byte_hit_ratio, mean_latency_seconds, tiers]
      properties:
        name: { type: string }
        policy: { type: string }
        live: { type: boolean }
        requests: { $ref: "#/components/schemas/Count" }
        sample_rate: { $ref: "#/components/schemas/Ratio" }
        hit_ratio: { $ref: "#/components/schemas/Ratio" }
        byte_hit_ratio: { $ref: "#/components/schemas/Ratio" }
        mean_latency_seconds: { $ref: "#/components/schemas/Seconds" }
        cost: { type: number }
        failures: { $ref: "#/components/schemas/Count" }
        notes: { $ref: "#/components/schemas/Texts" }
        tiers:
          type: array
          items:
            type: object
            required: [name, hit_ratio, bytes_written]
            properties:
              name: { type: string }
              hit_ratio: { $ref: "#/components/schemas/Ratio" }
              bytes_written: { $ref: "#/components/schemas/Count" }
              write_amplification: { type: number, description: "For a disk, the bytes written to its files for each that it takes." }
    Nodes: { type: object, description: "Each node's host:port, by label.", additionalProperties: { type: string } }
    Cluster:
      type: object
      required: [me, membership, epoch, nodes, forwarded, hot_hits, hot_bytes, migration]
      properties:
        me: { type: string }
        membership: { enum: [static, etcd] }
        epoch: { $ref: "#/components/schemas/Count" }
        forwarded: { $ref: "#/components/schemas/Count" }
        hot_hits: { $ref: "#/components/schemas/Count" }
        hot_bytes: { $ref: "#/components/schemas/Count" }
        migration: { $ref: "#/components/schemas/Migration" }
        nodes:
          type: array
          items:
            type: object
            required: [label, address, health, role, share]
            properties:
              label: { type: string }
              address: { type: string }
              health: { enum: [up, down, unknown, disagrees] }
              role: { enum: [member, joining, leaving, covered] }
              share: { $ref: "#/components/schemas/Ratio" }
    Migration:
      type: object
      required: [state, epoch, kind, nodes, to, total, moved, bytes, waiting_for, error]
      properties:
        state: { enum: [idle, running] }
        epoch: { $ref: "#/components/schemas/Count" }
        kind: { enum: [change, abort, return, null] }
        nodes: { $ref: "#/components/schemas/Nodes" }
        to: { oneOf: [{ $ref: "#/components/schemas/Nodes" }, { type: "null" }] }
        total: { $ref: "#/components/schemas/Count" }
        moved: { $ref: "#/components/schemas/Count" }
        bytes: { $ref: "#/components/schemas/Count" }
        waiting_for: { $ref: "#/components/schemas/Texts" }
        error: { type: [string, "null"] }
    Tier:
      type: object
      required: [name, type, quality, providers, up, bytes, objects, capacity_bytes, hits, misses, hit_ratio]
      properties:
        name: { type: string }
        type: { type: string }
        quality: { $ref: "#/components/schemas/CountIfKnown" }
        providers: { $ref: "#/components/schemas/Texts" }
        up: { type: boolean }
        bytes: { $ref: "#/components/schemas/CountIfKnown" }
        objects: { $ref: "#/components/schemas/CountIfKnown" }
        capacity_bytes: { $ref: "#/components/schemas/CountIfKnown" }
        hits: { $ref: "#/components/schemas/Count" }
        misses: { $ref: "#/components/schemas/Count" }
        errors: { $ref: "#/components/schemas/Count" }
        timeouts: { $ref: "#/components/schemas/Count" }
        hit_ratio: { $ref: "#/components/schemas/Ratio" }
        read_seconds: { $ref: "#/components/schemas/Seconds" }
        written_bytes: { $ref: "#/components/schemas/Count" }
        evictions: { $ref: "#/components/schemas/Count" }
        corrupt: { $ref: "#/components/schemas/Count" }
        queue_bytes: { $ref: "#/components/schemas/Count" }
        journal_notes: { $ref: "#/components/schemas/Count" }
        volumes: { type: array, items: { $ref: "#/components/schemas/Volume" } }
    Volume:
      type: object
      required: [name, up, read_only, hiding, bytes, objects, capacity_bytes, hits, evictions]
      properties:
        name: { type: string }
        up: { type: boolean }
        read_only: { type: boolean }
        hiding: { type: boolean }
        bytes: { $ref: "#/components/schemas/CountIfKnown" }
        objects: { $ref: "#/components/schemas/CountIfKnown" }
        capacity_bytes: { $ref: "#/components/schemas/CountIfKnown" }
        hits: { $ref: "#/components/schemas/Count" }
        evictions: { $ref: "#/components/schemas/Count" }
    Copies:
      type: object
      required: [from, to, reason, ok, failed, dropped, superseded]
      properties:
        from: { type: string }
        to: { type: string }
        reason: { enum: [promote, demote, copy, migrate] }
        ok: { $ref: "#/components/schemas/Count" }
        failed: { $ref: "#/components/schemas/Count" }
        dropped: { $ref: "#/components/schemas/Count" }
        superseded: { $ref: "#/components/schemas/Count" }
    Sample:
      type: object
      description: The counts since the start, at one moment. Its tiers are in the order of the stats.
      required: [time, hits, misses, writes, deletes, tiers]
      properties:
        time: { type: integer, description: Milliseconds since 1970. }
        hits: { $ref: "#/components/schemas/Count" }
        misses: { $ref: "#/components/schemas/Count" }
        writes: { $ref: "#/components/schemas/Count" }
        deletes: { $ref: "#/components/schemas/Count" }
        tiers:
          type: array
          items:
            type: object
            required: [hits, bytes, read_seconds]
            properties:
              hits: { $ref: "#/components/schemas/Count" }
              bytes: { $ref: "#/components/schemas/CountIfKnown" }
              read_seconds: { $ref: "#/components/schemas/Seconds" }
