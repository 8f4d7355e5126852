/* Two ATM interfaces joined back to back, for the guest of test/in-guest and nowhere else.
 * What a circuit sends arrives on the other interface's circuit of the same VPI and VCI.
 *
 * The test plays faults through /sys/module/atmpair/parameters:
 *   stalled  the cards take units and do not send them, so the senders' buffers fill
 *   carrier  0 is a pulled fibre: the cards report it, and lose what is sent
 *   plugged  0 removes both cards, with their circuits open
 */
#include <linux/atmdev.h>
#include <linux/module.h>
#include <linux/mutex.h>
#include <linux/skbuff.h>

enum { FIRST_NUMBER = 1, MAX_CIRCUITS = 64 };

static bool stalled, carrier = true, plugged = true;
static struct atm_dev *cards[2];

/* The lock guards circuits and unsent. Sockets call every operation in process context. */
static DEFINE_MUTEX(lock);
static struct atm_vcc *circuits[MAX_CIRCUITS];
static struct sk_buff_head unsent;

static struct atm_vcc *far_end(const struct atm_vcc *from)
{
	int i;

	for (i = 0; i < MAX_CIRCUITS; i++) {
		struct atm_vcc *to = circuits[i];

		if (to && to->dev != from->dev && to->vpi == from->vpi && to->vci == from->vci &&
		    to->qos.rxtp.traffic_class != ATM_NONE && !test_bit(ATM_VF_CLOSE, &to->flags))
			return to;
	}
	return NULL;
}

static void receive(struct atm_vcc *to, const struct atm_vcc *from, const struct sk_buff *sent)
{
	struct sk_buff *skb;

	if (to->qos.aal != from->qos.aal) {
		atomic_inc(&to->stats->rx_err);
		return;
	}
	skb = atm_alloc_charge(to, sent->len, GFP_KERNEL); /* it counts a full socket as rx_drop */
	if (!skb)
		return;
	skb_put_data(skb, sent->data, sent->len);
	atomic_inc(&to->stats->rx);
	to->push(to, skb);
}

static void transmit(void)
{
	struct sk_buff *skb;

	while (!stalled && (skb = __skb_dequeue(&unsent))) {
		struct atm_vcc *from = ATM_SKB(skb)->vcc, *to = far_end(from);

		if (to && carrier)
			receive(to, from, skb);
		atomic_inc(&from->stats->tx);
		from->pop(from, skb);
	}
}

static int pair_send(struct atm_vcc *vcc, struct sk_buff *skb)
{
	ATM_SKB(skb)->vcc = vcc;
	mutex_lock(&lock);
	__skb_queue_tail(&unsent, skb);
	transmit();
	mutex_unlock(&lock);
	return 0;
}

static int replace(const struct atm_vcc *old, struct atm_vcc *new)
{
	int i;

	for (i = 0; i < MAX_CIRCUITS; i++) {
		if (circuits[i] == old) {
			circuits[i] = new;
			return 0;
		}
	}
	return -ENOSPC;
}

static int pair_open(struct atm_vcc *vcc)
{
	int error;

	mutex_lock(&lock);
	error = replace(NULL, vcc);
	mutex_unlock(&lock);
	if (!error) {
		set_bit(ATM_VF_ADDR, &vcc->flags);
		set_bit(ATM_VF_READY, &vcc->flags);
	}
	return error;
}

static void pair_close(struct atm_vcc *vcc)
{
	struct sk_buff *skb, *next;

	mutex_lock(&lock);
	replace(vcc, NULL);
	skb_queue_walk_safe(&unsent, skb, next) {
		if (ATM_SKB(skb)->vcc == vcc) {
			__skb_unlink(skb, &unsent);
			vcc->pop(vcc, skb);
		}
	}
	mutex_unlock(&lock);
	clear_bit(ATM_VF_ADDR, &vcc->flags);
}

static const struct atmdev_ops operations = {.open = pair_open, .close = pair_close, .send = pair_send, .owner = THIS_MODULE};

/* Brings the cards into line with the parameters. The kernel lets one writer in at a time. */
static int update(void)
{
	int i;

	for (i = 0; i < 2; i++) {
		if (plugged && !cards[i]) {
			cards[i] = atm_dev_register("atmpair", NULL, &operations, FIRST_NUMBER + i, NULL);
			if (!cards[i])
				return -ENODEV;
			cards[i]->ci_range = (struct atm_cirange){.vpi_bits = 8, .vci_bits = 16};
		} else if (!plugged && cards[i]) {
			atm_dev_deregister(cards[i]);
			cards[i] = NULL;
		}
		if (cards[i])
			atm_dev_signal_change(cards[i], carrier ? ATM_PHY_SIG_FOUND : ATM_PHY_SIG_LOST);
	}
	mutex_lock(&lock);
	transmit();
	mutex_unlock(&lock);
	return 0;
}

static int set_switch(const char *text, const struct kernel_param *parameter) { return param_set_bool(text, parameter) ?: update(); }

static const struct kernel_param_ops switches = {.set = set_switch, .get = param_get_bool};
module_param_cb(stalled, &switches, &stalled, 0644);
module_param_cb(carrier, &switches, &carrier, 0644);
module_param_cb(plugged, &switches, &plugged, 0644);

static int __init start(void)
{
	__skb_queue_head_init(&unsent);
	return update();
}
module_init(start);

MODULE_DESCRIPTION("Two ATM interfaces back to back, for fieldgw's tests");
MODULE_LICENSE("as fieldgw"); /* the build needs this line; the module uses no GPL-only symbol */
