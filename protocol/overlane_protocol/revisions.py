"""The revision of the wire version from which a member knows each feature.

A member's profile gives its revision, and release 1.0 is revision 1.
"""

TRAFFIC = 2  # probes, recovery and backup paths, and services of both protocols
DROPS_DELETIONS = 3  # an older member keeps every deletion, and sends back those that we lack
LOCKS = 5
ROOMS = 6
CANARIES = 6
SEVERAL_INSTANCES = 6  # an older member runs one instance of a service
CLIENT_ADDRESSES = 6  # an older host takes all of an `Opening` for the reservation
STEERING = 7  # an older ingress chooses by OSP alone
LATEST = 7  # this release's
