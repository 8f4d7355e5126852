/* What Go needs to call a library, and to be called by it. */
#include <stdlib.h>

#include "fieldgw_fip.h"

struct bridge_host {
	struct fip_host host;
	uintptr_t card; /* a cgo.Handle */
};

const struct fip_library *bridge_load(const char *path, char **error);
void bridge_init(struct bridge_host *, uintptr_t card);

enum fip_result bridge_open(const struct fip_library *, const struct fip_setup *, const struct bridge_host *, void **card);
void bridge_close(const struct fip_library *, void *card);
enum fip_result bridge_write(const struct fip_library *, void *card, struct fip_value, const uint8_t *data);
enum fip_result bridge_request(const struct fip_library *, void *card, uint16_t id, bool urgent);
enum fip_result bridge_send(const struct fip_library *, void *card, struct fip_message, const uint8_t *data);
enum fip_result bridge_acknowledge(const struct fip_library *, void *card, const uint8_t *stations);
enum fip_result bridge_poll(const struct fip_library *, void *card);
