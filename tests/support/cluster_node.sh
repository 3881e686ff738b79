#!/bin/sh
# Runs one node of deploy/clusters in the foreground, for tests and benchmarks:
#
#     unshare --mount --uts cluster_node.sh nats|rabbitmq NUMBER FOLDER ADDRESS1 ADDRESS2 ADDRESS3
#
# Run it in a network namespace of the node's own, and end it by killing its process group.
set -eu
PATH=$PATH:/usr/sbin:/sbin
configurations=$(cd "$(dirname "$0")/../../deploy/clusters" && pwd)
broker=$1 name=node$2 folder=$3/node$2
mkdir -p "$folder"
cd "$folder"
printf '%s\n' "127.0.0.1 localhost" "$4 node1" "$5 node2" "$6 node3" >hosts
mount --bind hosts /etc/hosts
hostname "$name"

if [ "$broker" = nats ]; then
    mount --bind . /var/lib # For its store.
    exec nats-server --config "$configurations/nats.conf" --name "$name"
fi

export HOME="$folder" RABBITMQ_MNESIA_BASE="$folder" RABBITMQ_LOG_BASE="$folder" RABBITMQ_LOGS=-
export RABBITMQ_CONFIG_FILE="$configurations/rabbitmq.conf" RABBITMQ_CONF_ENV_FILE=/dev/null
export RABBITMQ_ENABLED_PLUGINS_FILE="$configurations/enabled_plugins"
# The three share a machine, so none may spin while it waits. Nor may epmd leave the process group.
export RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS="+sbwt none +sbwtdcpu none +sbwtdio none -start_epmd false"
(umask 077 && echo cookie >.erlang.cookie)
epmd &
until epmd -names >/dev/null 2>&1; do sleep 0.1; done
exec /usr/lib/rabbitmq/bin/rabbitmq-server
