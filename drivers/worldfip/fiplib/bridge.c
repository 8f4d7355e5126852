//go:build cgo

#include <dlfcn.h>
#include <string.h>

#include "_cgo_export.h"

/* A library is never unloaded, as it may have left threads behind. */
const struct fip_library *bridge_load(const char *path, char **error)
{
	void *object = dlopen(path, RTLD_NOW | RTLD_LOCAL);
	const struct fip_library *library = object ? dlsym(object, "fieldgw_fip_library") : NULL;
	const char *why = library ? NULL : dlerror();
	*error = why ? strdup(why) : NULL;
	return library;
}

static uintptr_t card_of(const struct fip_host *host) { return ((const struct bridge_host *)host)->card; }

static void variable_received(const struct fip_host *host, uint16_t id, const uint8_t *data, uint16_t size, bool refreshed, int64_t at)
{
	variableReceived(card_of(host), id, (uint8_t *)data, size, refreshed, at);
}

static void variable_sent(const struct fip_host *host, uint16_t id, uint32_t serial) { variableSent(card_of(host), id, serial); }

static void message_received(const struct fip_host *host, const struct fip_message *message, int64_t at)
{
	messageReceived(card_of(host), (struct fip_message *)message, at);
}

static void message_done(const struct fip_host *host, enum fip_outcome outcome) { messageDone(card_of(host), outcome); }

static void frames(const struct fip_host *host, uint64_t total) { framesCounted(card_of(host), total); }

static void dropped(const struct fip_host *host, const char *reason, uint64_t total) { dropsCounted(card_of(host), (char *)reason, total); }

static enum fip_result fail(const struct fip_host *host, const char *why)
{
	cardFailed(card_of(host), (char *)why);
	return FIP_FAILED;
}

void bridge_init(struct bridge_host *h, uintptr_t card)
{
	*h = (struct bridge_host){{variable_received, variable_sent, message_received, message_done, frames, dropped, fail}, card};
}

enum fip_result bridge_open(const struct fip_library *l, const struct fip_setup *setup, const struct bridge_host *h, void **card)
{
	return l->open(setup, &h->host, card);
}

void bridge_close(const struct fip_library *l, void *card) { l->close(card); }

enum fip_result bridge_write(const struct fip_library *l, void *card, struct fip_value value, const uint8_t *data)
{
	value.data = data;
	return l->write_variable(card, &value);
}

enum fip_result bridge_request(const struct fip_library *l, void *card, uint16_t id, bool urgent) { return l->request_variable(card, id, urgent); }

enum fip_result bridge_send(const struct fip_library *l, void *card, struct fip_message message, const uint8_t *data)
{
	message.data = data ? data : (const uint8_t *)"";
	return l->send_message(card, &message);
}

enum fip_result bridge_acknowledge(const struct fip_library *l, void *card, const uint8_t *stations) { return l->acknowledge(card, stations); }

enum fip_result bridge_poll(const struct fip_library *l, void *card) { return l->poll(card); }
