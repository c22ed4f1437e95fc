# What the `serve` scripts share. `isolated` ends all that they start.

# What Flink's and Spark's own scripts open up on Java 17.
opens=()
for package in lang lang.invoke lang.reflect io net nio text time util util.concurrent util.concurrent.atomic \
  util.concurrent.locks; do
  opens+=("--add-opens=java.base/java.$package=ALL-UNNAMED")
done
opens+=(--add-opens=java.base/sun.nio.ch=ALL-UNNAMED)

# These flags make Java start quickly: a test job is over before the optimizing compiler would pay off.
# CLUSTER_JAVA_FLAGS replaces them, as benchmarks/flink.py does for long jobs.
read -ra tuning <<<"${CLUSTER_JAVA_FLAGS:--XX:TieredStopAtLevel=1 -XX:+UseSerialGC}"
jvm=(java "${opens[@]}" "${tuning[@]}" -Djava.io.tmpdir="$CLUSTER_SCRATCH" -cp "$CLUSTER_JARS/*")

start_workers() {
  python -m apache_beam.runners.worker.worker_pool_main --service_port 50000 "$@" \
    >"$CLUSTER_SCRATCH/workers.log" 2>&1 &
}

# Usage: await_ports HOST:PORT...
await_ports() {
  for address; do
    timeout 120 bash -c "until : 2>/dev/null >/dev/tcp/${address/://}; do sleep 0.2; done" || {
      echo "Nothing listens on $address." >&2
      tail "$CLUSTER_SCRATCH"/*.log | cut -c1-200 >&2
      exit 1
    }
  done
}
