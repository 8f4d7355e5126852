/* A whole card for the driver "fiplib". Its hardware is fieldgw's software bus, on which it
 * is a station. Like a maker's library, it blocks in its calls, reports from a thread of its
 * own, and has fixed timings. The option `device` is the socket of the bus.
 *
 * For a real card, keep the second half and replace the first by the maker's library. */
#define _GNU_SOURCE
#include <endian.h>
#include <errno.h>
#include <inttypes.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include "fieldgw_fip.h"

/* ---- The hardware: records on a stream socket, little-endian ---- */

enum { JOIN = 1, REFUSAL, COUNTERS, WRITE, REQUEST, SEND, ACKNOWLEDGE, VARIABLE, VARIABLE_SENT, MESSAGE, DONE };

struct __attribute__((packed)) header {
	uint8_t kind;
	uint32_t size;
};

/* The first three kinds hold JSON. The others hold this, and then data. */
struct __attribute__((packed)) call {
	uint32_t a, b;
	uint64_t time;
	uint8_t flag;
};

struct card {
	const struct fip_host *host;
	int socket;
	pthread_t reader;
	char record[4096];
};

static bool send_all(int socket, const void *data, size_t size)
{
	for (const char *rest = data; size > 0;) {
		ssize_t n = send(socket, rest, size, MSG_NOSIGNAL);
		if (n < 0 && errno != EINTR)
			return false;
		if (n > 0)
			rest += n, size -= n;
	}
	return true;
}

static bool receive_all(int socket, void *data, size_t size)
{
	for (char *rest = data; size > 0;) {
		ssize_t n = recv(socket, rest, size, 0);
		if (n == 0 || (n < 0 && errno != EINTR))
			return false;
		if (n > 0)
			rest += n, size -= n;
	}
	return true;
}

static enum fip_result put(struct card *card, uint8_t kind, struct call call, const uint8_t *data, size_t size)
{
	struct __attribute__((packed)) {
		struct header header;
		struct call call;
		uint8_t data[256];
	} record = {{kind, htole32(sizeof call + size)}, {htole32(call.a), htole32(call.b), htole64(call.time), call.flag}, {0}};
	if (size > 0)
		memcpy(record.data, data, size);
	/* If this fails, the reader is about to say why. */
	send_all(card->socket, &record, sizeof record.header + sizeof call + size);
	return FIP_OK;
}

static const char *truth(bool value) { return value ? "true" : "false"; }

static bool join(int socket, const struct fip_setup *setup)
{
	char *text = NULL;
	size_t size = 0;
	FILE *json = open_memstream(&text, &size);
	if (!json)
		return false;
	fprintf(json, "{\"Bitrate\":%u,\"Turnaround\":%u,\"Silence\":%u,\"Retries\":%u,\"MaxMessage\":%u,\"Station\":%u,\"Variables\":[",
		setup->bitrate, setup->turnaround_ns, setup->silence_ns, setup->retries, setup->max_message, setup->station);
	for (uint32_t i = 0; i < setup->variable_count; i++) {
		const struct fip_variable *v = &setup->variables[i];
		fprintf(json, "%s{\"ID\":%u,\"Size\":%u,\"Produced\":%s,\"Status\":%s,\"Periodic\":%s}", i ? "," : "",
			v->id, v->size, truth(v->produced), truth(v->status), truth(v->periodic));
	}
	fputs("],\"MessageIDs\":[", json);
	for (uint32_t i = 0; i < setup->message_id_count; i++)
		fprintf(json, "%s%u", i ? "," : "", setup->message_ids[i]);
	fputs("]}", json);
	bool whole = fclose(json) == 0;
	struct header header = {JOIN, htole32(size)};
	bool sent = whole && send_all(socket, &header, sizeof header) && send_all(socket, text, size);
	free(text);
	return sent;
}

/* ---- The binding: what the hardware reports goes to the host ---- */

/* The record is {"Frames":N,"Dropped":{"REASON":N,...},...}. */
static void report_counters(const struct fip_host *host, const char *json)
{
	char reason[40];
	uint64_t total;
	int used = 0;
	if (sscanf(json, "{\"Frames\":%" SCNu64 ",\"Dropped\":%n", &total, &used) != 1)
		return;
	host->frames(host, total);
	for (json += used; sscanf(json, "%*1[{,]\"%39[^\"]\":%" SCNu64 "%n", reason, &total, &used) == 2; json += used)
		host->dropped(host, reason, total);
}

static void report(const struct fip_host *host, uint8_t kind, const char *body, uint32_t size)
{
	struct call call;
	if (size < sizeof call)
		return;
	memcpy(&call, body, sizeof call);
	const uint8_t *data = (const uint8_t *)body + sizeof call;
	uint32_t a = le32toh(call.a), b = le32toh(call.b);
	int64_t at = le64toh(call.time);
	size -= sizeof call;
	switch (kind) {
	case VARIABLE:
		host->variable_received(host, a, data, size, call.flag, at);
		break;
	case VARIABLE_SENT:
		host->variable_sent(host, a, b);
		break;
	case MESSAGE:
		host->message_received(host, &(struct fip_message){.src = a, .dst = b, .acknowledged = call.flag, .size = size, .data = data}, at);
		break;
	case DONE:
		host->message_done(host, a);
		break;
	}
}

static void *read_reports(void *argument)
{
	struct card *card = argument;
	struct header header;
	while (receive_all(card->socket, &header, sizeof header)) {
		uint32_t size = le32toh(header.size);
		if (size >= sizeof card->record || !receive_all(card->socket, card->record, size))
			break;
		card->record[size] = '\0';
		if (header.kind == REFUSAL)
			card->host->fail(card->host, card->record);
		else if (header.kind == COUNTERS)
			report_counters(card->host, card->record);
		else
			report(card->host, header.kind, card->record, size);
	}
	card->host->fail(card->host, "the arbitrator has left the software bus");
	return NULL;
}

/* ---- The binding: the host's calls go to the hardware ---- */

static enum fip_result open_card(const struct fip_setup *setup, const struct fip_host *host, void **opened)
{
	struct sockaddr_un address = {.sun_family = AF_UNIX};
	if (!setup->device[0] || strlen(setup->device) >= sizeof address.sun_path)
		return host->fail(host, "device must be the socket of the software bus, in at most 107 bytes");
	strcpy(address.sun_path, setup->device);
	struct card *card = malloc(sizeof *card);
	if (!card)
		return host->fail(host, "out of memory");
	card->host = host;
	card->socket = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
	if (connect(card->socket, (struct sockaddr *)&address, sizeof address) == 0 && join(card->socket, setup) &&
	    pthread_create(&card->reader, NULL, read_reports, card) == 0) {
		*opened = card;
		return FIP_OK;
	}
	close(card->socket);
	free(card);
	return host->fail(host, "no arbitrator runs the software bus");
}

static void close_card(void *opened)
{
	struct card *card = opened;
	shutdown(card->socket, SHUT_RDWR);
	pthread_join(card->reader, NULL); /* no report may follow */
	close(card->socket);
	free(card);
}

/* This hardware has a production timer, so it is told when the value ends. */
static enum fip_result write_variable(void *card, const struct fip_value *v)
{
	return put(card, WRITE, (struct call){v->id, v->serial, v->refreshed ? v->fresh_until : 0, 0}, v->data, v->size);
}

static enum fip_result request_variable(void *card, uint16_t id, bool urgent)
{
	return put(card, REQUEST, (struct call){id, 0, 0, urgent}, NULL, 0);
}

static enum fip_result send_message(void *card, const struct fip_message *m)
{
	return put(card, SEND, (struct call){m->src, m->dst, m->deadline, m->acknowledged}, m->data, m->size);
}

static enum fip_result acknowledge(void *card, const uint8_t stations[32])
{
	return put(card, ACKNOWLEDGE, (struct call){0}, stations, 32);
}

const struct fip_library fieldgw_fip_library = {
	.version = FIP_VERSION,
	.abilities = FIP_STATION | FIP_REQUESTS | FIP_MESSAGES | FIP_MESSAGE_SLOTS | FIP_HEARS_OTHERS | FIP_ACKNOWLEDGES_OTHERS | FIP_REPORTS_SCANS,
	.rates = {{31250, 480000, 4096000}, {1000000, 14000, 150000}, {2500000, 13500, 96000}, {5000000, 6750, 48000}},
	.open = open_card,
	.close = close_card,
	.write_variable = write_variable,
	.request_variable = request_variable,
	.send_message = send_message,
	.acknowledge = acknowledge,
};
